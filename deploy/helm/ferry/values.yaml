image:
  # Where you pushed what deploy/build-image made.
  repository: ferry
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Ignored while autoscaling is enabled.
replicas: 3

# How a Deployment's pods are replaced. With no surge a roll needs no spare room, and takes at least one pod at a time.
rollingUpdate: {maxSurge: 0, maxUnavailable: 25%}

worker:
  # Jobs at once in each pod. 0: as many as the limits below allow.
  slots: 0
  # Labels that a target can require of its worker.
  labels: []
  logFormat: json
  # Further options of ferry-worker.
  extraArgs: []

resources:
  requests: {cpu: "2", memory: 4Gi}
  limits: {cpu: "2", memory: 4Gi}

# How long a stopping worker may take to finish its jobs. Any that outlast it run again elsewhere.
drainSeconds: 600

tls:
  # A Secret with tls.crt, tls.key, ca.crt and, once anything is revoked, ca.crl. Empty: RELEASE-worker-tls.
  secretName: ""
  # A Secret with a client's identity, which only `helm test` uses. Empty: RELEASE-client-tls.
  clientSecretName: ""
  certManager:
    # Have cert-manager fill that Secret. The issuer must provide ca.crt.
    enabled: false
    issuerRef: {name: "", kind: Issuer, group: cert-manager.io}
    duration: 2160h

store:
  # The bound on cached inputs.
  size: 8Gi
  # For the store, the slots and their jobs together. The store gives way, and a job that does not fit comes home.
  volumeSize: 16Gi
  claim:
    # false: a Deployment with emptyDir volumes. true: a StatefulSet, whose stores outlive their pods.
    enabled: false
    # Empty: the cluster's default. It must not mount with noexec.
    storageClassName: ""

sandbox:
  # chroot meets the baseline Pod Security Standard on any node.
  # landlock meets the restricted one, on nodes whose kernel has Landlock.
  # namespace meets it too, but needs Localhost profiles below that allow user namespaces.
  mode: chroot
  seccompProfile: {type: RuntimeDefault}
  appArmorProfile: {}

# false: each pod gets a user namespace, so that its users, root among them, are none of the node's.
hostUsers: true

# The rights for `ferry --workers k8s://NAMESPACE/SERVICE`. They cover the ports of every pod in the namespace.
access:
  # Make the Role RELEASE-worker-access, for you to bind.
  role: false
  # Make it, and bind it to these, such as {kind: Group, name: developers}.
  subjects: []

# One address in front of all workers, for coordinators outside the cluster.
loadBalancer:
  enabled: false
  annotations: {}
  sourceRanges: []
  # Empty: the cluster's first family. PreferDualStack: both, if its load balancers can.
  ipFamilyPolicy: ""

# Workers can open no connection. These lists of NetworkPolicy peers say who can reach them; empty is anyone.
networkPolicy:
  enabled: true
  coordinators: []
  scrapers: []

disruptionBudget:
  enabled: true
  maxUnavailable: 1

autoscaling:
  enabled: false
  minReplicas: 1
  maxReplicas: 20
  # Percent of the CPU request.
  cpuUtilization: 70
  # Also scale to this many waiting jobs for each pod. It needs a custom metrics adapter. 0: do not.
  waitingJobs: 0
  # A new pod starts with an empty store, so pods are given up slowly.
  scaleDownSeconds: 900

podMonitor:
  enabled: false
  interval: 30s
  labels: {}

podAnnotations: {}
podLabels: {}
# Workers must have the architecture of their coordinators: add kubernetes.io/arch on a mixed cluster.
nodeSelector:
  kubernetes.io/os: linux
tolerations: []
affinity: {}
priorityClassName: ""
