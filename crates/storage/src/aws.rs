//! The settings that every AWS client starts from. They are found as AWS's own tools find them.

use aws_config::{BehaviorVersion, Region, SdkConfig};

/// Credentials, region and endpoint from the usual AWS variables and files.
pub async fn aws_settings(region: Option<&str>) -> SdkConfig {
    let mut loader = aws_config::defaults(BehaviorVersion::latest());
    if let Some(region) = region {
        loader = loader.region(Region::new(region.to_owned()));
    }
    loader.load().await
}
