//! Opens an S3 bucket with the settings that AWS's own tools would use.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use object_store::{ClientConfigKey, CredentialProvider, RetryConfig};
use tokio::sync::Mutex;

use crate::aws_settings;
use crate::network::with_causes;

/// Credentials are fetched again this long before they end, and this often if they name no end.
const RENEWAL: Duration = Duration::from_secs(300);
/// Callers retry for good and show the error meanwhile, so the client only rides out a moment's trouble.
const RETRIES: usize = 3;

#[derive(Debug)]
struct CachedCredentials {
    provider: SharedCredentialsProvider,
    cached: Mutex<Option<(Credentials, SystemTime)>>,
}

#[async_trait::async_trait]
impl CredentialProvider for CachedCredentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut cached = self.cached.lock().await;
        let now = SystemTime::now();
        let (credentials, _) = match &mut *cached {
            Some(fresh) if now < fresh.1 => fresh,
            stale => {
                let found = self.provider.provide_credentials().await.map_err(|error| {
                    let why = format!("no AWS credentials were found: {}", with_causes(&error));
                    object_store::Error::Generic { store: "S3", source: why.into() }
                })?;
                let until = found.expiry().and_then(|end| end.checked_sub(RENEWAL)).unwrap_or(now + RENEWAL);
                stale.insert((found, until))
            }
        };
        Ok(Arc::new(AwsCredential {
            key_id: credentials.access_key_id().to_owned(),
            secret_key: credentials.secret_access_key().to_owned(),
            token: credentials.session_token().map(str::to_owned),
        }))
    }
}

pub(super) fn is_bucket_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

pub(super) async fn open(bucket: &str) -> object_store::Result<AmazonS3> {
    let settings = aws_settings(None).await;
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
    let own = [Key::S3Endpoint, Key::Endpoint].iter().find_map(|key| builder.get_config_value(key));
    if let Some(endpoint) = own.or(settings.endpoint_url().map(str::to_owned)) {
        builder = builder.with_allow_http(endpoint.starts_with("http://")).with_endpoint(endpoint);
    }
    if let Some(region) = settings.region() {
        builder = builder.with_region(region.as_ref());
    }
    if let Some(provider) = settings.credentials_provider() {
        builder = builder.with_credentials(Arc::new(CachedCredentials { provider, cached: Mutex::default() }));
    }
    if std::env::var_os("AWS_TIMEOUT").is_none() {
        builder = builder.with_config(Key::Client(ClientConfigKey::Timeout), "2m");
    }
    let retry = RetryConfig { max_retries: RETRIES, retry_timeout: Duration::from_secs(15), ..Default::default() };
    builder.with_retry(retry).build()
}
