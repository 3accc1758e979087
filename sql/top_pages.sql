-- The three most visited pages among the log lines read in the last minute, every ten seconds.
-- From the repository's root: `tidemill run sql/top_pages.sql`
CREATE STREAM access_log (line VARCHAR) WITH (connector = 'files', format = 'text', path = 'sql/data/access*.log');

-- Common log format: host ident user [time] "method target protocol" status bytes. Other lines are left out.
CREATE VIEW requests AS
SELECT field[1] AS host, field[2] AS page, field[3]::INT AS status, coalesce(try_cast(field[4] AS BIGINT), 0) AS bytes
FROM (
  SELECT regexp_match(line, '^(\S+) \S+ \S+ \[[^\]]+\] "\S+ ([^ ?]+)[^"]*" (\d{3}) (\d+|-)') AS field FROM access_log
)
WHERE field IS NOT NULL;

CREATE QUERY top_pages AS
SELECT page, count(*) AS views, sum(bytes) AS bytes
FROM SLIDING(requests, INTERVAL '1 minute', INTERVAL '10 seconds')
WHERE status < 400
GROUP BY page ORDER BY views DESC, page LIMIT 3;

SELECT * FROM top_pages ORDER BY views DESC, page;
