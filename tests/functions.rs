//! What the server says of its functions.

use crate::support::Harness;

#[test]
fn show_functions_lists_the_users_own_and_then_the_built_in_ones() {
    let harness = Harness::new();
    harness.sql("CREATE FUNCTION year(INT) RETURNS INT RETURN $1 + 2000");
    let listed = harness.sql("SHOW FUNCTIONS");
    let named = |name: &str| listed.iter().filter(|line| line.starts_with(&format!("{name} "))).collect::<Vec<_>>();
    assert_eq!(named("year"), [&listed[0]]);
    assert!(listed[0].starts_with("year CREATE FUNCTION year(INT)"), "{}", listed[0]);
    for (name, kind) in [("regexp_extract", "scalar"), ("abs", "scalar"), ("max_by", "aggregate"), ("lag", "window")] {
        assert!(named(name)[0].starts_with(&format!("{name} NULL {kind} {name}(")), "{:?}", named(name));
    }
}
