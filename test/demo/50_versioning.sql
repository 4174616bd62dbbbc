\echo
\echo '== System versioning: one call gives a table a past =='
\echo
CREATE TABLE wallets (id int PRIMARY KEY, owner text, balance int);
INSERT INTO wallets VALUES (1, 'Ada', 100), (2, 'Bo', 50), (3, 'Cy', 0);

\set ECHO queries
SELECT mvbt.enable_versioning('wallets');
\set ECHO none

\echo 'Ordinary writes follow: a transfer, and then a mistake.'
\echo
\set ECHO queries
BEGIN;
SELECT mvbt.set_context('{"reason": "rent"}') \g /dev/null
UPDATE wallets SET balance = balance - 30 WHERE id = 1;
UPDATE wallets SET balance = balance + 30 WHERE id = 3;
COMMIT;
\set ECHO none
SELECT now() AS before \gset
\set ECHO queries
DELETE FROM wallets WHERE balance < 60;
\set ECHO none

\echo
\echo 'Each commit has one stamp:'
\echo
\set ECHO queries
SELECT stamp, op, old_row, new_row, context FROM wallets_changes() ORDER BY 1, id;
\set ECHO none

\echo 'One row before the mistake, and then any query, unchanged:'
\echo
\set ECHO queries
SELECT * FROM wallets_as_of(:'before') WHERE id = 2;
BEGIN;
SELECT mvbt.travel_to(:'before') \g /dev/null
SELECT count(*), sum(balance) FROM wallets;
COMMIT;
\set ECHO none

\echo
\echo 'The mistake is taken back:'
\echo
\set ECHO queries
SELECT * FROM mvbt.revert((SELECT max(stamp) FROM wallets_changes()));
SELECT * FROM wallets ORDER BY id;
\set ECHO none
