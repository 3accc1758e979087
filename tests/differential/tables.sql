CREATE TABLE t (
    id INT PRIMARY KEY, i INT, j SMALLINT, big BIGINT, f FLOAT8, price DECIMAL(10, 2), rate DECIMAL(7, 4), ok BOOLEAN,
    s TEXT, d DATE, ts TIMESTAMP, later TIMESTAMP, tz TIMESTAMPTZ, zone TEXT, xs INT[]
);
INSERT INTO t VALUES
    (1, 7, 2, 9000000000000000000, 0.1, 2.50, 1.1900, true, 'shop/item/7', '2026-01-31',
     '2026-03-01 09:05:07', '2026-03-31 10:35:07', '2026-03-29 00:30:00+00', 'Europe/Berlin', ARRAY[3, 1, 2]),
    (2, -3, -7, -12, -2.5, -0.05, 0.0001, false, '', '2024-02-29',
     '2026-03-29 02:30:00', '2026-03-28 02:29:59.25', '2026-10-25 01:30:00+00', 'Europe/Berlin', ARRAY[5, NULL]),
    (3, 0, 0, 0, '-0', 0, 0, NULL, ' Ärger_100% ', '1999-12-31',
     '2026-10-25 02:30:00', '2026-10-25 02:30:00', '2026-11-01 05:30:00-04', 'America/New_York', NULL),
    (4, 2147483647, 32767, -9223372036854775807, 1e18, 99999999.99, 999.9999, true, 'a.c', '2021-01-03',
     '1969-12-31 23:59:59.999', '2000-01-01 12:00:00', '1999-12-31 23:59:59.5+05:30', 'Asia/Kolkata', ARRAY[0]),
    (5, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL),
    (6, 50000, 1, 3, 'NaN', 1.01, 0.5000, false, '404', '2026-12-28',
     '2026-11-01 01:30:00', '2026-11-02 01:30:00', '2026-04-04 15:15:00+00', 'Australia/Lord_Howe', ARRAY[7, 7]);

CREATE TABLE a (id INT PRIMARY KEY, k INT, v INT, x FLOAT8);
INSERT INTO a VALUES
    (1, 1, 4, 1e18), (2, 1, 4, 1), (3, 3, 7, 0.1), (4, NULL, 2, '-0'), (5, 4, NULL, 0), (6, 3, 1, 'NaN'), (7, 1, 9, NULL),
    (8, 6, 2, 0.25), (9, 6, 3, 2);
CREATE TABLE b (n INT PRIMARY KEY, k INT, w INT);
INSERT INTO b VALUES (1, 2, 4), (2, 5, NULL), (3, 3, 9), (4, 3, 7), (5, NULL, 2), (6, 1, 4), (7, 4, NULL), (8, 3, 7);
CREATE TABLE c (m INT PRIMARY KEY, k INT, u INT);
INSERT INTO c VALUES (1, 2, 1), (2, 3, 2), (3, 8, 3), (4, NULL, 4), (5, 4, 5);
