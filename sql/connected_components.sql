-- The connected components of the last three seconds' edges, each named after its least node.
-- From the repository's root: `tidemill run sql/connected_components.sql`
CREATE STREAM edges (a BIGINT, b BIGINT) WITH (max_rate = 2);

-- UNION drops the pairs that are known already, so the recursion ends on cycles too.
-- It can make as many pairs as the square of a component's size, so keep the window small.
CREATE QUERY components AS
WITH RECURSIVE
  links AS (SELECT a, b FROM SLIDING(edges, '3 seconds') UNION SELECT b, a FROM SLIDING(edges, '3 seconds')),
  reached AS (
    SELECT a AS node, a AS origin FROM links
    UNION
    SELECT b, origin FROM reached JOIN links ON node = a WHERE origin < b
  )
SELECT node, min(origin) AS component FROM reached GROUP BY node;

-- A line is a batch. The first joins everything together, but has left the window by the end.
INSERT INTO edges VALUES
  (4, 5), (6, 7),
  (1, 2), (5, 6),
  (2, 3), (7, 8),
  (3, 1), (3, 4);

SELECT component, array_agg(node ORDER BY node) AS nodes FROM components GROUP BY component ORDER BY component;
