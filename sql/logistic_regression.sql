-- Streaming logistic regression: each batch of one stream is a step of gradient descent, and another stream is scored.
-- From the repository's root: `tidemill run sql/logistic_regression.sql`
CREATE STREAM training (x1 DOUBLE, x2 DOUBLE, label BOOLEAN) WITH (max_rate = 200);
CREATE STREAM unlabelled (id BIGINT, x1 DOUBLE, x2 DOUBLE) WITH (max_rate = 1);

-- One row, which starts as the first guess.
CREATE TABLE model (version INT PRIMARY KEY, bias DOUBLE, w1 DOUBLE, w2 DOUBLE);
INSERT INTO model VALUES (1, 0, 0, 0);

CREATE FUNCTION sigmoid(z DOUBLE) RETURNS DOUBLE RETURN 1 / (1 + exp(-z));

-- USING sees the model as the batch before left it. An empty batch has no group, and so takes no step.
-- The step size of 3 suits features of about -1 to 1.
CREATE QUERY train AS
MERGE INTO model m USING (
  SELECT version, avg(error) AS g0, avg(error * x1) AS g1, avg(error * x2) AS g2
  FROM (SELECT version, x1, x2, sigmoid(bias + w1 * x1 + w2 * x2) - label::INT AS error FROM training CROSS JOIN model)
  GROUP BY version
) g ON m.version = g.version
WHEN MATCHED THEN UPDATE SET bias = bias - 3 * g0, w1 = w1 - 3 * g1, w2 = w2 - 3 * g2;

CREATE QUERY predictions AS SELECT id, sigmoid(bias + w1 * x1 + w2 * x2) AS p FROM unlabelled CROSS JOIN model;

-- Thirty batches whose log odds are 0.5 + 2 x1 - x2. Multiples of 0.618034, modulo 1, stand in for random().
INSERT INTO training
SELECT sin(i), cos(5 * i), i * 0.618034 % 1 < sigmoid(0.5 + 2 * sin(i) - cos(5 * i)) FROM range(6000) AS t(i);
-- Each batch also scores the point (1, 0), whose true probability is 0.92.
INSERT INTO unlabelled SELECT i, 1, 0 FROM generate_series(1, 30) AS t(i);

SELECT round(bias, 2) AS bias, round(w1, 2) AS w1, round(w2, 2) AS w2 FROM model;
SELECT id, round(p, 2) AS p FROM RUNNING(predictions) WHERE id IN (1, 5, 10, 30) ORDER BY id;
