-- Sessions with a timeout: each is reported once, when its user has been silent for over three seconds.
-- From the repository's root: `tidemill run sql/sessions.sql`
CREATE STREAM clicks (user_id BIGINT, url VARCHAR) WITH (max_rate = 1);

-- Every write to a row starts its ttl again.
CREATE TABLE open_sessions (user_id BIGINT PRIMARY KEY, started TIMESTAMP, last_seen TIMESTAMP, pages VARCHAR[])
WITH (ttl = '3 seconds');

CREATE QUERY track AS
MERGE INTO open_sessions s USING clicks c ON s.user_id = c.user_id
WHEN MATCHED THEN UPDATE SET last_seen = now(), pages = array_append(s.pages, c.url)
WHEN NOT MATCHED THEN INSERT VALUES (c.user_id, now(), now(), [c.url]);

CREATE QUERY ended AS
SELECT user_id, date_part('epoch', last_seen - started)::INT AS seconds, pages
FROM CHANGES(open_sessions) WHERE _op = 'expire';

-- One click a second. User 1 comes back too late, and so starts another session.
INSERT INTO clicks VALUES
  (1, '/'), (2, '/'), (1, '/docs'), (2, '/pricing'), (2, '/cart'), (2, '/paid'), (3, '/'), (1, '/blog'), (3, '/docs'),
  (3, '/faq');

SELECT * FROM RUNNING(ended) ORDER BY user_id;
SELECT user_id, pages FROM open_sessions ORDER BY user_id;
