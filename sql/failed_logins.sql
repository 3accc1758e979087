-- A state machine per key: an alert when an account fails to log in three times in a row.
-- From the repository's root: `tidemill run sql/failed_logins.sql`
CREATE STREAM logins (attempt BIGINT, account VARCHAR, succeeded BOOLEAN) WITH (max_rate = 5);

-- `alerted_at` stays through a success, so one later in the same batch cannot hide the alert.
CREATE TABLE streaks (account VARCHAR PRIMARY KEY, failures INT, alerted_at BIGINT) WITH (ttl = '15 minutes');

-- An account's attempts apply one after another, and the first clause that fits is the transition.
CREATE QUERY step AS
MERGE INTO streaks s USING (SELECT * FROM logins ORDER BY attempt) l ON s.account = l.account
WHEN MATCHED AND l.succeeded THEN UPDATE SET failures = 0
WHEN MATCHED AND s.failures = 2 THEN UPDATE SET failures = 3, alerted_at = l.attempt
WHEN MATCHED THEN UPDATE SET failures = s.failures + 1
WHEN NOT MATCHED AND NOT l.succeeded THEN INSERT VALUES (l.account, 1, NULL);

-- A MERGE's result is the changes of its table. An account gets at most one alert in a batch.
CREATE QUERY alerts AS
SELECT account, attempt FROM logins JOIN step USING (account) WHERE _op = 'insert' AND attempt = alerted_at;

INSERT INTO logins VALUES
  (1, 'admin', false), (2, 'backup', false), (3, 'admin', false), (4, 'backup', false), (5, 'backup', true),
  (6, 'admin', false), (7, 'backup', false), (8, 'admin', false), (9, 'deploy', true), (10, 'guest', false),
  (11, 'guest', false), (12, 'guest', false), (13, 'guest', true), (14, 'admin', false);

SELECT * FROM RUNNING(alerts) ORDER BY attempt;
