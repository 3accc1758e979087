//! Limits the work of parsing.
//!
//! When a form such as `CAST(...)` fails to parse, the parser tries it again as a call, so a mistake deep inside nested
//! ones takes exponential time. A statement that nests them is first parsed with a count of the attempts, and refused
//! if they far outnumber its tokens.

use std::any::TypeId;
use std::cell::Cell;

use datafusion::sql::parser::DFParserBuilder;
use datafusion::sql::sqlparser::ast::Expr;
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use tidemill_common::{DEEPEST, Kind, Place, Result};

/// Forms nested no deeper than this cannot multiply the work by much.
const HARMLESS_DEPTH: usize = 4;
const ATTEMPTS_PER_TOKEN: usize = 1 << HARMLESS_DEPTH;
const FREE_ATTEMPTS: usize = 50_000;

/// The generic dialect, with a bound on how many expressions may be begun.
#[derive(Debug)]
struct CountingDialect(Cell<usize>);

macro_rules! as_generic {
    ($($method:ident)*) => { $(fn $method(&self) -> bool { GenericDialect.$method() })* };
}

impl Dialect for CountingDialect {
    fn dialect(&self) -> TypeId {
        GenericDialect.dialect()
    }

    fn is_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        GenericDialect.is_identifier_part(character)
    }

    fn parse_prefix(&self, _: &mut Parser) -> Option<Result<Expr, ParserError>> {
        self.0.set(self.0.get().saturating_sub(1));
        (self.0.get() == 0).then_some(Err(ParserError::RecursionLimitExceeded))
    }

    as_generic! {
        supports_unicode_string_literal supports_partition_by_after_order_by supports_array_join_syntax
        supports_group_by_expr supports_group_by_with_modifier supports_left_associative_joins_without_parens
        supports_connect_by supports_match_recognize supports_pipe_operator supports_start_transaction_modifier
        supports_window_function_null_treatment_arg supports_dictionary_syntax
        supports_window_clause_named_window_reference supports_parenthesized_set_variables
        supports_select_wildcard_except support_map_literal_syntax allow_extract_custom allow_extract_single_quotes
        supports_extract_comma_syntax supports_create_view_comment_syntax supports_parens_around_table_factor
        supports_values_as_table_factor supports_create_index_with_clause supports_explain_with_utility_options
        supports_limit_comma supports_update_order_by supports_from_first_select supports_projection_trailing_commas
        supports_asc_desc_in_column_definition supports_try_convert supports_bitwise_shift_operators
        supports_comment_on supports_load_extension supports_named_fn_args_with_assignment_operator
        supports_struct_literal supports_empty_projections supports_nested_comments supports_multiline_comment_hints
        supports_user_host_grantee supports_string_escape_constant supports_array_typedef_with_brackets
        supports_match_against supports_set_names supports_comma_separated_set_assignments
        supports_filter_during_aggregation supports_select_wildcard_exclude supports_data_type_signed_suffix
        supports_interval_options supports_quote_delimited_string supports_select_wildcard_replace
        supports_select_wildcard_ilike supports_select_wildcard_rename supports_optimize_table supports_install
        supports_detach supports_prewhere supports_with_fill supports_limit_by supports_interpolate supports_settings
        supports_select_format supports_comment_optimizer_hint supports_constraint_keyword_without_name
        supports_key_column_option supports_comma_separated_trim supports_cte_without_as
        supports_select_item_multi_column_alias supports_xml_expressions
    }
}

/// The innermost of the most deeply nested brackets that follow a keyword, if they are nested deeply.
fn deepest_form(tokens: &[TokenWithSpan]) -> Option<&TokenWithSpan> {
    let mut open = vec![0];
    let mut greatest_depth = HARMLESS_DEPTH;
    let mut deepest = None;
    for pair in tokens.windows(2) {
        match &pair[1].token {
            Token::LParen | Token::LBracket => {
                let is_form = matches!(&pair[0].token, Token::Word(word) if word.keyword != Keyword::NoKeyword);
                let depth = open.last().unwrap_or(&0) + usize::from(is_form);
                open.push(depth);
                if depth > greatest_depth {
                    greatest_depth = depth;
                    deepest = Some(&pair[1]);
                }
            }
            Token::RParen | Token::RBracket => {
                open.pop();
            }
            _ => {}
        }
    }
    deepest
}

/// `parse` reads `tokens` as the real parse will, in the dialect that it is given.
fn check(tokens: &[TokenWithSpan], parse: impl FnOnce(&dyn Dialect)) -> Result<()> {
    let Some(deepest) = deepest_form(tokens) else { return Ok(()) };
    let dialect = CountingDialect(Cell::new(FREE_ATTEMPTS + ATTEMPTS_PER_TOKEN * tokens.len()));
    parse(&dialect);
    if dialect.0.get() > 0 {
        return Ok(());
    }
    let error =
        Kind::Sql.error("these nested expressions cannot be parsed").hint("look for a mistake in the innermost");
    Err(error.at(Place::of(deepest.span.start)))
}

pub(crate) fn check_statement(tokens: &[TokenWithSpan]) -> Result<()> {
    check(tokens, |dialect| {
        let builder = DFParserBuilder::new(tokens.to_vec()).with_dialect(dialect).with_recursion_limit(DEEPEST);
        if let Ok(mut parser) = builder.build() {
            // Only the count matters here. The real parse reports any error.
            let _ = parser.parse_statement();
        }
    })
}

/// The same for the part of a statement that `parse` reads from the start of `tokens`.
pub(crate) fn check_part<T>(tokens: &[TokenWithSpan], parse: impl FnOnce(&mut Parser<'_>) -> T) -> Result<()> {
    check(tokens, |dialect| {
        let mut parser = Parser::new(dialect).with_recursion_limit(DEEPEST).with_tokens_with_locations(tokens.to_vec());
        parse(&mut parser);
    })
}
