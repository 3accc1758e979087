//! Makes random SQL from the rules in `grammar.txt`.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::support::repository;

pub struct Grammar(BTreeMap<String, Vec<String>>);

impl Grammar {
    pub fn load() -> Self {
        let mut rules: BTreeMap<String, Vec<String>> = BTreeMap::new();
        let text = std::fs::read_to_string(repository().join("tests/differential/grammar.txt")).unwrap();
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (kind, rule) = line.split_once(": ").unwrap();
            rules.entry(kind.to_owned()).or_default().push(rule.to_owned());
        }
        Self(rules)
    }

    pub fn rules(&self, kind: &str) -> &[String] {
        &self.0[kind]
    }

    /// Fills the braces of `rule`. At depth 0, it takes rules that name no kind, where there are any.
    pub fn fill(&self, rule: &str, depth: u32, random: &mut ChaCha8Rng) -> String {
        let mut text = String::new();
        let mut rest = rule;
        while let Some((before, after)) = rest.split_once('{') {
            let (hole, after) = after.split_once('}').unwrap();
            text.push_str(before);
            match self.0.get(hole) {
                Some(rules) => {
                    let leaves: Vec<String> = rules.iter().filter(|rule| self.is_leaf(rule)).cloned().collect();
                    let choices = if depth == 0 && !leaves.is_empty() { &leaves } else { rules };
                    text.push_str(&self.fill(choices.choose(random).unwrap(), depth.saturating_sub(1), random));
                }
                None => text.push_str(hole.split('|').collect::<Vec<_>>().choose(random).unwrap()),
            }
            rest = after;
        }
        text + rest
    }

    fn is_leaf(&self, rule: &str) -> bool {
        !self.0.keys().any(|kind| rule.contains(&format!("{{{kind}}}")))
    }
}
