\echo Use "ALTER EXTENSION mvbt UPDATE TO '1.1'" to load this file. \quit
