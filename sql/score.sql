-- Scoring with weights trained elsewhere: how likely a ticket is to be an outage, by a logistic model of its words.
-- From the repository's root: `tidemill run sql/score.sql`
CREATE STREAM tickets (id BIGINT, subject VARCHAR);

-- Any tool can write this file; the sample's weights are made up. `REFRESH TABLE weights` puts new ones to work.
CREATE EXTERNAL TABLE weights (term VARCHAR, weight DOUBLE)
STORED AS CSV LOCATION 'sql/data/weights.csv' OPTIONS ('format.has_header' 'true');

-- Every ticket gets the term `(bias)`, so one with no known word still has a score.
CREATE VIEW terms AS
SELECT id, subject, unnest(array_append(string_to_array(lower(subject), ' '), '(bias)')) AS term FROM tickets;

CREATE QUERY scores AS
SELECT id, subject, 1 / (1 + exp(-sum(weight))) AS p FROM terms JOIN weights USING (term) GROUP BY id, subject;

INSERT INTO tickets VALUES (1, 'URGENT site down'), (2, 'Invoice question'), (3, 'Hello'), (4, 'Crash after crash');

SELECT id, subject, round(p, 3) AS p FROM scores ORDER BY id;
