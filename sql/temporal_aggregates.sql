-- mvbt.tcount, tsum, tavg, tmin and tmax: steps over time, with no index
SET datestyle = iso;
SET timezone = 'UTC';
CREATE TABLE prescriptions (drug text, dose int, period int4range);
INSERT INTO prescriptions VALUES
	('a', 2, '[10,40)'), ('a', 3, '[10,30)'), ('b', 1, '[20,40)'),
	('b', 2, '[5,15)'), ('a', 4, '[35,45)'), ('a', 1, '[10,50)'),
	('b', NULL, '[60,70)'), ('b', 7, 'empty'), ('b', 7, NULL);

SELECT * FROM unnest((SELECT mvbt.tsum(dose, period) FROM prescriptions));
SELECT * FROM unnest((SELECT mvbt.tavg(dose, period) FROM prescriptions));

-- Equal neighbours are merged and gaps are left out.
SELECT drug, (unnest(mvbt.tcount(period))).* FROM prescriptions
GROUP BY drug ORDER BY drug, period;
SELECT mvbt.tmin(dose, period), mvbt.tmax(dose, period) FROM prescriptions \gx
SELECT mvbt.tcount(period), pg_typeof(mvbt.tcount(period))
FROM prescriptions WHERE false;

-- Every kind of bound
SELECT * FROM unnest((SELECT mvbt.tcount(p::tstzrange) FROM (VALUES
	('[2026-01-01,2026-01-02]'), ('[2026-01-02,2026-01-03)'),
	('(2026-01-03,infinity]'), ('(,2025-01-01)'), ('[2027-01-01,)')) AS v (p)));
SELECT mvbt.tcount(daterange('2026-01-01', NULL)),
	mvbt.tsum(2::smallint, int8range(NULL, 9223372036854775807)),
	mvbt.tmax(0.1::real, tsrange('2026-01-01', NULL)) \gx

-- Sums are exact, and have the scale of the rows that hold.
SELECT * FROM unnest((SELECT mvbt.tsum(v::float8, p::int4range) FROM (VALUES
	('0.1', '[1,9)'), ('1e30', '[2,3)'), ('NaN', '[4,5)'), ('-Infinity', '[6,7)'))
	AS v (v, p)));
SELECT * FROM unnest((SELECT mvbt.tsum(v, p::int4range) FROM (VALUES
	(1.5, '[1,9)'), (1e-20, '[2,3)'), (9223372036854775807, '[4,5)')) AS v (v, p)));

SELECT mvbt.tsum(drug, period) FROM prescriptions;
DROP TABLE prescriptions;
