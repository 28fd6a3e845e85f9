//! A place for blobs and for names that lead to them, whichever protocol its server speaks.

use std::io;

use crate::http::Http;
use crate::{Access, Blob, Client, Digest, Error, Url};

/// Its methods are those of [`Client`].
#[derive(Clone)]
pub struct Store(Server);

#[derive(Clone)]
enum Server {
    Api(Box<Client>),
    Http(Http),
}

impl Store {
    pub async fn connect(url: &Url, access: &Access) -> Result<Self, Error> {
        Ok(Self(match url.is_http {
            true => Server::Http(Http::new(url, access)),
            false => Server::Api(Client::connect(url, access, 0).await?.into()),
        }))
    }

    pub fn about(&self, target: &str) -> Self {
        Self(match &self.0 {
            Server::Api(client) => Server::Api(client.about(target, "cache").into()),
            Server::Http(http) => Server::Http(http.counted_apart()),
        })
    }

    /// An HTTP server tells only by refusing one.
    pub fn takes_results(&self) -> bool {
        match &self.0 {
            Server::Api(client) => client.takes_results(),
            Server::Http(_) => true,
        }
    }

    pub fn take_traffic(&self) -> (u64, u64) {
        match &self.0 {
            Server::Api(client) => client.take_traffic(),
            Server::Http(http) => http.take_traffic(),
        }
    }

    pub async fn upload(&self, blobs: &[Blob]) -> Result<(), Error> {
        match &self.0 {
            Server::Api(client) => client.upload(blobs).await,
            Server::Http(http) => http.upload(blobs).await,
        }
    }

    pub async fn read(&self, digest: Digest) -> Result<Vec<u8>, Error> {
        match &self.0 {
            Server::Api(client) => client.read(digest).await,
            Server::Http(http) => http.read(digest).await,
        }
    }

    pub async fn download(
        &self,
        digests: &[Digest],
        sink: impl FnMut(&[u8]) -> io::Result<()> + Send,
    ) -> Result<(), Error> {
        match &self.0 {
            Server::Api(client) => client.download(digests, sink).await,
            Server::Http(http) => http.download(digests, sink).await,
        }
    }

    pub async fn recall(&self, name: &str, most: u64) -> Result<Option<Vec<u8>>, Error> {
        match &self.0 {
            Server::Api(client) => client.recall(name, most).await,
            Server::Http(http) => http.recall(name, most).await,
        }
    }

    pub async fn remember(&self, name: &str, value: Blob) -> Result<(), Error> {
        match &self.0 {
            Server::Api(client) => client.remember(name, value).await,
            Server::Http(http) => http.remember(name, value).await,
        }
    }
}
