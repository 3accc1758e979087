-- Word counts that go on from totals made earlier.
-- From the repository's root: `tidemill run sql/running_word_count.sql`
CREATE STREAM lines (line VARCHAR) WITH (max_rate = 1);
CREATE TABLE totals (word VARCHAR PRIMARY KEY, n BIGINT);

-- The initial state. A script inserts it only when it creates the table, so a restart keeps the counts.
INSERT INTO totals VALUES ('tide', 100), ('wheel', 7);

CREATE VIEW words AS SELECT unnest(string_to_array(lower(line), ' ')) AS word FROM lines;

CREATE QUERY count_words AS
MERGE INTO totals t USING (SELECT word, count(*) AS n FROM words WHERE word <> '' GROUP BY word) b ON t.word = b.word
WHEN MATCHED THEN UPDATE SET n = t.n + b.n
WHEN NOT MATCHED THEN INSERT VALUES (b.word, b.n);

INSERT INTO lines VALUES ('Tide in tide out'), ('the mill turns'), ('the tide turns the mill');

SELECT * FROM totals ORDER BY n DESC, word;
