-- Deduplication in bounded state: an event passes only if its id is not remembered, and ids expire.
-- From the repository's root: `tidemill run sql/deduplicate.sql`
CREATE STREAM events (id BIGINT, payload VARCHAR) WITH (max_rate = 2);
CREATE TABLE seen (id BIGINT PRIMARY KEY, payload VARCHAR) WITH (ttl = '2 seconds');

-- With no WHEN MATCHED, a repeat changes nothing, even within one batch, and does not extend the ttl.
-- Rows expire after the MERGE, so an id still stops its repeats in the batch that removes it.
CREATE QUERY note AS
MERGE INTO seen s USING events e ON s.id = e.id
WHEN NOT MATCHED THEN INSERT VALUES (e.id, e.payload);

CREATE QUERY unique_events AS SELECT id, payload FROM CHANGES(seen) WHERE _op = 'insert';

-- A line is a batch.
INSERT INTO events VALUES
  (1, 'first'), (1, 'repeat in the same batch'),
  (2, 'first'), (1, 'repeat after 1 s'),
  (3, 'first'), (2, 'repeat after 1 s'),
  (4, 'first'), (1, 'repeat after 3 s'),
  (3, 'repeat after 2 s'), (1, 'passes again after 4 s');

SELECT * FROM RUNNING(unique_events) ORDER BY id, payload;
