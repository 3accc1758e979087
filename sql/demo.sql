-- The five most visited pages of the last ten seconds, every two seconds.
CREATE STREAM clicks (user_id BIGINT, url VARCHAR, country VARCHAR, amount BIGINT, ts TIMESTAMP)
WITH (connector = 'generator', kind = 'clicks', rate = 1000);

CREATE QUERY top_pages AS
SELECT url, count(*) AS views, sum(amount) AS revenue
FROM SLIDING(clicks, INTERVAL '10 seconds', INTERVAL '2 seconds')
GROUP BY url ORDER BY views DESC, url LIMIT 5;

CREATE SINK on_screen FROM top_pages WITH (connector = 'console');

-- These windows do not overlap, so each click counts once and the files add up.
CREATE QUERY page_views AS
SELECT url, count(*) AS views, sum(amount) AS revenue
FROM SLIDING(clicks, INTERVAL '2 seconds', INTERVAL '2 seconds')
GROUP BY url;

CREATE SINK on_disk FROM page_views WITH (connector = 'files', format = 'parquet', path = 'out/page_views');
