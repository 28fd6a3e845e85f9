//! Which cluster is meant and as whom, by the rules of `kubectl`: a kubeconfig, or else the account of this pod.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::Path;

use ferry_pods::{Choice, Credentials};
use kube::Config;
use kube::config::{AuthInfo, ExecInteractiveMode, Kubeconfig, KubeconfigError};
use secrecy::ExposeSecret;

/// Where Kubernetes mounts a pod's token.
const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// The settings of an `auth-provider` that let their holder in.
const PROVIDER_SECRETS: [&str; 4] = ["access-token", "client-secret", "id-token", "refresh-token"];

pub struct Access {
    pub config: Config,
    pub credentials: Credentials,
}

impl Access {
    /// Reads files, but runs no plugin and calls no server.
    pub fn load(choice: &Choice) -> Result<Self, String> {
        let files = match &choice.file {
            Some(file) => vec![Path::new(file)],
            None => choice.search.iter().map(Path::new).filter(|file| file.exists()).collect(),
        };
        let mut access = if files.is_empty() {
            Self::of_pod(choice)?
        } else {
            Self::of_kubeconfig(&files, choice.context.as_deref())?
        };
        access.credentials.files.extend(choice.search.iter().cloned().chain([ACCOUNT.into()]));
        Ok(access)
    }

    fn of_pod(choice: &Choice) -> Result<Self, String> {
        let absent = format!("there is no kubeconfig at {}", listed(&choice.search));
        if choice.context.is_some() || std::env::var_os("KUBERNETES_SERVICE_HOST").is_none() {
            return Err(format!("{absent}; set KUBECONFIG, or give --kubeconfig FILE"));
        }
        let config = Config::incluster().map_err(|error| {
            format!("{absent}, and this pod has no account in {ACCOUNT} ({error}); set automountServiceAccountToken")
        })?;
        let origin = "this pod's service account".to_owned();
        Ok(Self { config, credentials: Credentials { origin, files: Vec::new(), secrets: Vec::new() } })
    }

    fn of_kubeconfig(paths: &[&Path], context: Option<&str>) -> Result<Self, String> {
        let place = listed(paths);
        let mut kubeconfig = Kubeconfig::default();
        for path in paths {
            kubeconfig = kubeconfig.merge(read(path)?).map_err(|error| format!("{place}: {error}"))?;
        }
        let context = choose_context(&kubeconfig, context).map_err(|why| format!("{place} {why}"))?;
        let origin = format!("context `{context}` of {place}");
        kubeconfig.current_context = Some(context);

        let users = || kubeconfig.auth_infos.iter().filter_map(|user| user.auth_info.as_ref());
        let files =
            users().flat_map(|user| [&user.client_key, &user.token_file]).flatten().map(OsString::from);
        let files = files.chain(paths.iter().map(OsString::from)).collect();
        let secrets = users().flat_map(secrets_of).collect();

        let mut config = Config::try_from(kubeconfig).map_err(|error| format!("{origin}: {error}"))?;
        if !matches!(config.cluster_url.scheme_str(), Some("http" | "https")) {
            return Err(format!("{origin}: the server `{}` must start with https://", config.cluster_url));
        }
        // kube would let a plugin read any standard input, which may be a makefile or meant for a job.
        if let Some(plugin) = &mut config.auth_info.exec
            && !std::io::stdin().is_terminal()
        {
            plugin.interactive_mode = Some(ExecInteractiveMode::Never);
        }
        Ok(Self { config, credentials: Credentials { origin, files, secrets } })
    }
}

fn listed(files: &[impl AsRef<Path>]) -> String {
    Vec::from_iter(files.iter().map(|file| file.as_ref().to_string_lossy())).join(":")
}

fn read(path: &Path) -> Result<Kubeconfig, String> {
    let name = path.display();
    Kubeconfig::read_from(path).map_err(|error| match error {
        KubeconfigError::ReadConfig(cause, _) => format!("cannot read the kubeconfig {name}: {cause}"),
        // The parser's own words quote the lines around the fault, and with them perhaps a token.
        KubeconfigError::Parse(fault) => {
            let line = fault.location().map(|place| format!(":{}", place.line())).unwrap_or_default();
            format!("{name}{line}: this is not a kubeconfig's YAML; `kubectl config view` says more")
        }
        error => format!("{name}: {error}"),
    })
}

/// An error follows the kubeconfig's name.
fn choose_context(kubeconfig: &Kubeconfig, wanted: Option<&str>) -> Result<String, String> {
    let known = Vec::from_iter(kubeconfig.contexts.iter().map(|context| context.name.as_str()));
    let way_out = match known[..] {
        [] => "it has none at all".to_owned(),
        _ => format!("give --kube-context one of {}", known.join(", ")),
    };
    match wanted.or(kubeconfig.current_context.as_deref()).filter(|name| !name.is_empty()) {
        Some(name) if known.contains(&name) => Ok(name.to_owned()),
        Some(name) => Err(format!("has no context `{name}`; {way_out}")),
        None => Err(format!("has no current context; {way_out}")),
    }
}

fn secrets_of(user: &AuthInfo) -> Vec<String> {
    let own = [&user.token, &user.password, &user.client_key_data].into_iter().flatten();
    let provided = PROVIDER_SECRETS.iter().filter_map(|&key| user.auth_provider.as_ref()?.config.get(key));
    own.map(|secret| secret.expose_secret().to_owned()).chain(provided.cloned()).collect()
}
