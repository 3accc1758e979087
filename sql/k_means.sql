-- Streaming k-means with decay: one stream moves the centres, and another is assigned to them.
-- From the repository's root: `tidemill run sql/k_means.sql`
CREATE STREAM training (id BIGINT, x DOUBLE, y DOUBLE) WITH (max_rate = 30);
CREATE STREAM points (id BIGINT, x DOUBLE, y DOUBLE) WITH (max_rate = 1);

-- A row for each of the k first guesses. `weight` is how many points a centre stands for.
CREATE TABLE centres (cluster INT PRIMARY KEY, cx DOUBLE, cy DOUBLE, weight DOUBLE);
INSERT INTO centres VALUES (0, 1, 1, 0), (1, 2, 1, 0), (2, 1, 2, 0);

CREATE FUNCTION distance(dx DOUBLE, dy DOUBLE) RETURNS DOUBLE RETURN sqrt(dx * dx + dy * dy);

-- Every batch halves the weight of the past. With 1 for 0.5 nothing is forgotten, and with 0 everything.
CREATE FUNCTION decayed(weight DOUBLE) RETURNS DOUBLE RETURN 0.5 * weight;

-- USING sees the centres as the batch before left them.
CREATE QUERY train AS
MERGE INTO centres c USING (
  SELECT cluster, count(*) AS n, sum(x) AS x, sum(y) AS y
  FROM (
    SELECT x, y, first_value(cluster ORDER BY distance(x - cx, y - cy), cluster) AS cluster
    FROM training CROSS JOIN centres GROUP BY id, x, y
  )
  GROUP BY cluster
) b ON c.cluster = b.cluster
WHEN MATCHED THEN UPDATE SET
  cx = (cx * decayed(weight) + x) / (decayed(weight) + n),
  cy = (cy * decayed(weight) + y) / (decayed(weight) + n),
  weight = decayed(weight) + n
WHEN NOT MATCHED BY SOURCE THEN UPDATE SET weight = decayed(weight);

CREATE QUERY assigned AS
SELECT id, x, y, first_value(cluster ORDER BY distance(x - cx, y - cy), cluster) AS cluster
FROM points CROSS JOIN centres GROUP BY id, x, y;

-- Ten batches of points around (0, 0), (8, 0) and (3, 6).
INSERT INTO training
SELECT i, [0, 8, 3][i % 3 + 1] + 2 * sin(i), [0, 0, 6][i % 3 + 1] + 2 * cos(5 * i) FROM range(300) AS t(i);
INSERT INTO points VALUES (1, -1, 1), (2, 7, 1), (3, 4, 5);

SELECT cluster, round(cx, 2) AS cx, round(cy, 2) AS cy, round(weight, 1) AS weight FROM centres ORDER BY cluster;
SELECT * FROM RUNNING(assigned) ORDER BY id;
