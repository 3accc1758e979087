-- A spam filter whose list of blocked senders is edited while it runs.
-- From the repository's root: `tidemill run sql/spam_filter.sql`
CREATE STREAM messages (id BIGINT, sender VARCHAR) WITH (max_rate = 2);

-- An INSERT, UPDATE or DELETE sent to a running server counts from the next batch.
CREATE TABLE blocked (sender VARCHAR PRIMARY KEY);
INSERT INTO blocked VALUES ('offers.example');

CREATE QUERY inbox AS SELECT id, sender FROM messages LEFT ANTI JOIN blocked USING (sender);

-- A stream can edit the list too, and its edits count in their own batch.
CREATE STREAM verdicts (sender VARCHAR, is_spam BOOLEAN) WITH (max_rate = 1);

CREATE QUERY moderate AS
MERGE INTO blocked b USING verdicts v ON b.sender = v.sender
WHEN MATCHED AND NOT v.is_spam THEN DELETE
WHEN NOT MATCHED AND v.is_spam THEN INSERT VALUES (v.sender);

-- Each batch has one verdict, and a message from both senders.
INSERT INTO verdicts VALUES ('prizes.example', false), ('prizes.example', true), ('offers.example', false);
INSERT INTO messages VALUES
  (1, 'offers.example'), (2, 'prizes.example'),
  (3, 'offers.example'), (4, 'prizes.example'),
  (5, 'offers.example'), (6, 'prizes.example');

SELECT * FROM RUNNING(inbox) ORDER BY id;
