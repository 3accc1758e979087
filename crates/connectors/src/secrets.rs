//! Option values that are fetched from the environment or a file, where the operator allows that.
//! Only the reference is stored or shown. It is fetched at each use, so a secret can be rotated.

use std::io::Read;
use std::path::{Path, PathBuf};

use tidemill_common::{Kind, OptionSource, Options, Result};

use crate::paths::resolve;

const LONGEST: u64 = 64 << 10;

#[derive(Debug, Default)]
pub struct AllowedSecrets {
    base: PathBuf,
    /// Names, or starts of names followed by `*`.
    variables: Vec<String>,
    paths: Vec<PathBuf>,
}

/// An option whose value may be kept elsewhere.
#[derive(Clone)]
pub(crate) struct Secret {
    kept: OptionSource,
    text: String,
}

impl Secret {
    pub fn of(options: &Options, name: &str) -> Option<Self> {
        Some(Self { kept: options.source_of(name), text: options.text(name)?.to_owned() })
    }

    /// What stands for it in messages. For a value that is written out, that is the value.
    pub fn label(&self) -> String {
        if self.kept == OptionSource::Written { self.text.clone() } else { self.kept.sql(&self.text) }
    }
}

impl AllowedSecrets {
    /// Relative paths start from `base`.
    pub fn new(base: &Path, variables: &[String], paths: &[PathBuf]) -> Result<Self> {
        let base = base.canonicalize()?;
        let paths = paths.iter().map(|path| resolve(&base, path)).collect::<Result<_>>()?;
        Ok(Self { base, variables: variables.to_vec(), paths })
    }

    pub(crate) fn allowed_file(&self, path: &str) -> Option<PathBuf> {
        resolve(&self.base, Path::new(path))
            .ok()
            .filter(|path| self.paths.iter().any(|allowed| path.starts_with(allowed)))
    }

    pub(crate) fn reveal(&self, secret: &Secret) -> Result<String> {
        let Secret { kept, text } = secret;
        let forbidden = |flag: &str| {
            Kind::Forbidden
                .error(format!("{} is not an allowed secret", secret.label()))
                .hint(format!("start Tidemill with {flag} for it"))
        };
        let value = match kept {
            OptionSource::Written => return Ok(text.clone()),
            OptionSource::InEnvironment => {
                // A pattern never covers the server's own settings, its tokens among them.
                let covers = |rule: &String| match rule.strip_suffix('*') {
                    Some(start) => text.starts_with(start) && !text.starts_with("TIDEMILL_"),
                    None => rule == text,
                };
                if !self.variables.iter().any(covers) {
                    return Err(forbidden("--allow-env"));
                }
                std::env::var(text).map_err(|_| "it is not set, or is not text".to_owned())
            }
            OptionSource::InFile => {
                let path = self.allowed_file(text);
                let file = std::fs::File::open(path.ok_or_else(|| forbidden("--allow-secret"))?);
                let mut value = String::new();
                let read = file.and_then(|file| file.take(LONGEST).read_to_string(&mut value));
                read.map(|_| value.trim_end_matches(['\r', '\n']).to_owned()).map_err(|error| error.to_string())
            }
        };
        value.map_err(|why| Kind::Request.error(format!("cannot read {}: {why}", secret.label())))
    }
}
