//! Which files SQL may name: those under an allowed folder, and never the data folder or a secret.
//! Paths are judged after `..` and symbolic links are resolved. A URL is allowed only by another URL.

use std::path::{Component, Path, PathBuf};

use tidemill_common::{Kind, Result};
use tidemill_storage::{Bucket, STAGED, is_url, named, undotted};
use url::Url;

#[derive(Debug)]
pub struct AllowedPaths {
    base: PathBuf,
    allowed: Vec<PathBuf>,
    data: PathBuf,
    secrets: Vec<PathBuf>,
}

/// Follows links in the part of `path` that exists, and takes the rest as written.
pub(crate) fn resolve(base: &Path, path: &Path) -> Result<PathBuf> {
    if is_url(path) {
        let text = path.to_string_lossy();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if !rest.is_empty() && rest.split('/').any(|part| ["", ".", ".."].contains(&part)) {
            return Err(Kind::Request.error(format!("{text} has a part that is empty, . or ..")));
        }
        return Ok(format!("{scheme}://{rest}").into());
    }
    let mut resolved = base.to_owned();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            Component::CurDir => {}
            other => resolved.push(other),
        }
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().map_err(|error| named("follow the link", &resolved, error))?;
        }
    }
    Ok(resolved)
}

impl AllowedPaths {
    /// Relative paths start from `base`, which is also what is allowed if `allowed` is empty.
    pub fn new(base: &Path, allowed: &[PathBuf], data: &Path, secrets: &[PathBuf]) -> Result<Self> {
        let base = base.canonicalize().map_err(|error| named("open", base, error))?;
        let mut allowed: Vec<PathBuf> = allowed.iter().map(|path| resolve(&base, path)).collect::<Result<_>>()?;
        if allowed.is_empty() {
            allowed.push(base.clone());
        }
        let secrets = secrets.iter().map(|path| resolve(&base, path)).collect::<Result<_>>()?;
        Ok(Self { data: resolve(&base, data)?, base, allowed, secrets })
    }

    pub fn data_folder(&self) -> &Path {
        &self.data
    }

    /// Whether a listing must pass over `path`, which has no links in it.
    pub(crate) fn is_private(&self, path: &Path) -> bool {
        path.starts_with(&self.data) || self.secrets.iter().any(|secret| path.starts_with(secret))
    }

    /// The absolute form of `path`, if SQL may touch it.
    pub fn check(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let path = path.as_ref();
        let text = path.to_string_lossy();
        let local = text.strip_prefix("file://").map_or(path, Path::new);
        if local.to_string_lossy().contains("://") && !text.starts_with("s3://") && !text.starts_with("hdfs://") {
            return Err(Kind::Unsupported.error(format!("{text} is not a local path, and not in s3:// or hdfs://")));
        }
        crate::features::check_path(path)?;
        let resolved = resolve(&self.base, local)?;
        if resolved.starts_with(&self.data) {
            return Err(Kind::Forbidden.error(format!("{text} is in the data folder, which SQL cannot touch")));
        }
        if self.is_private(&resolved) {
            return Err(Kind::Forbidden.error(format!("{text} holds secrets, which SQL cannot touch")));
        }
        if !self.allowed.iter().any(|allowed| resolved.starts_with(allowed)) {
            return Err(Kind::Forbidden
                .error(format!("{text} is outside the allowed paths"))
                .hint("start Tidemill with --allow-path for its folder"));
        }
        Ok(resolved)
    }

    /// The bucket's URL, and those that cover the objects at `path` or matching `pattern` below it.
    pub fn objects(&self, bucket: &Bucket, path: &Path, pattern: Option<&glob::Pattern>) -> Result<(Url, Vec<String>)> {
        let root = Url::parse(bucket.root()).map_err(|error| Kind::Sql.error(format!("{}: {error}", bucket.root())))?;
        let url = |path: &Path, end: &str| {
            let mut url = root.clone();
            let inside = path.strip_prefix(bucket.root()).unwrap_or(path).to_string_lossy();
            if let Ok(mut segments) = url.path_segments_mut() {
                segments.extend(inside.split_terminator('/'));
            }
            url.to_string() + end
        };
        let options = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
        let names = bucket.list_all(path)?.into_iter().map(|(name, _)| name);
        let names =
            names.filter(|name| pattern.is_none() || !name.split('/').any(|part| undotted(part).starts_with(STAGED)));
        let names = names.filter(|name| pattern.is_none_or(|pattern| pattern.matches_with(name, options)));
        let files: Vec<PathBuf> = names.map(|name| self.check(path.join(name))).collect::<Result<_>>()?;
        let urls = match pattern {
            Some(_) if !files.is_empty() => files.iter().map(|file| url(file, "")).collect(),
            None if !files.is_empty() => vec![url(path, "/")],
            None if bucket.about(path)?.is_some() => vec![url(path, "")],
            _ => return Err(Kind::Sql.error(format!("{} has no such files", path.display()))),
        };
        Ok((root, urls))
    }

    /// Checks a path that may have wildcards: the folder before the first one, and the pattern after it.
    pub fn check_glob(&self, path: &str) -> Result<(PathBuf, Option<glob::Pattern>)> {
        let wildcard = match path.find(['*', '?', '[']) {
            Some(wildcard) if !self.base.join(path).exists() => wildcard,
            _ => return Ok((self.check(path)?, None)),
        };
        let (folder, pattern) = path.split_at(path[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
        let pattern =
            glob::Pattern::new(pattern).map_err(|error| Kind::Sql.error(format!("{path} is not a glob: {error}")))?;
        Ok((self.check(folder)?, Some(pattern)))
    }
}
