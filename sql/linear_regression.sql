-- Streaming linear regression: each batch of one stream is a step of gradient descent, and another stream is scored.
-- From the repository's root: `tidemill run sql/linear_regression.sql`
CREATE STREAM training (x1 DOUBLE, x2 DOUBLE, y DOUBLE) WITH (max_rate = 20);
CREATE STREAM unlabelled (id BIGINT, x1 DOUBLE, x2 DOUBLE) WITH (max_rate = 1);

-- One row, which starts as the first guess.
CREATE TABLE model (version INT PRIMARY KEY, bias DOUBLE, w1 DOUBLE, w2 DOUBLE);
INSERT INTO model VALUES (1, 0, 0, 0);

-- USING sees the model as the batch before left it. An empty batch has no group, and so takes no step.
-- The step size of 0.5 suits features of about -1 to 1. Scale larger ones, or the weights diverge.
CREATE QUERY train AS
MERGE INTO model m USING (
  SELECT version, avg(error) AS g0, avg(error * x1) AS g1, avg(error * x2) AS g2
  FROM (SELECT version, x1, x2, bias + w1 * x1 + w2 * x2 - y AS error FROM training CROSS JOIN model)
  GROUP BY version
) g ON m.version = g.version
WHEN MATCHED THEN UPDATE SET bias = bias - 0.5 * g0, w1 = w1 - 0.5 * g1, w2 = w2 - 0.5 * g2;

CREATE QUERY predictions AS SELECT id, bias + w1 * x1 + w2 * x2 AS y FROM unlabelled CROSS JOIN model;

-- Twenty batches of y = 1 + 2 x1 - 3 x2 with noise. Each also scores the point (1, -1), whose true y is 6.
INSERT INTO training
SELECT sin(i), cos(5 * i), 1 + 2 * sin(i) - 3 * cos(5 * i) + 0.2 * sin(i * i) FROM range(400) AS t(i);
INSERT INTO unlabelled SELECT i, 1, -1 FROM generate_series(1, 20) AS t(i);

SELECT round(bias, 2) AS bias, round(w1, 2) AS w1, round(w2, 2) AS w2 FROM model;
SELECT id, round(y, 2) AS y FROM RUNNING(predictions) WHERE id IN (1, 5, 10, 20) ORDER BY id;
