/*
 * key.h
 *	  A scan's conditions on key columns.
 *
 * Each condition is a test that accepts one or more spans of its column's
 * values, in ascending order with nulls last.  Tests are not combined, so none
 * needs an operator that the family lacks.
 *
 * As in a B-tree, the tests on leading columns with a single value, and on the
 * column after them, bound the search: a key can be before or after all that
 * match.  The other tests only filter.
 */
#ifndef MVBT_CORE_SEARCH_KEY_H
#define MVBT_CORE_SEARCH_KEY_H

#include "access/skey.h"

#include "core/row/row.h"

typedef enum KeyTestKind
{
	KEY_SPANS,	 /* an ordinal column within one of the spans */
	KEY_COMPARE, /* the strategy holds for one of the arguments */
	KEY_IS_NULL,
	KEY_IS_NOT_NULL
} KeyTestKind;

typedef struct KeyTest
{
	KeyTestKind kind;
	int column;
	int nspans;
	Span *spans;
	Datum *arguments;
	StrategyNumber strategy;
	Oid collation;
	FmgrInfo *compare; /* with another type; NULL for the column's own */
	bool pins;		   /* it pins the column to a single value */
	bool implied;	   /* by being neither before nor after the search */
} KeyTest;

typedef struct KeySearch
{
	const RowType *type; /* the keys are its first columns */
	int ntests;
	KeyTest *tests;		 /* in the order of their columns */
	int nbounding;		 /* the first tests, which before and after look at */
	int ncolumns;		 /* up to the last that has a test */
	int npinned;		 /* leading columns that have a single value */
	bool contiguous;	 /* all tests are implied */
	bool has_first_span; /* the first key is an ordinal, with tests, */
	Span first_span;	 /* and every match is within this */
	bool first_span_decides; /* no other test makes a key before or after */
	bool impossible;		 /* nothing matches, so don't search */
	bool recheck; /* some rows that pass may fail the scan's conditions */
} KeySearch;

/* keysetup.c */
extern void key_search_begin(KeySearch *search, const RowType *type,
							 int max_tests);
extern void key_search_add(KeySearch *search, int column, ScanKey key);
extern void key_search_finish(KeySearch *search);
extern int scan_key_arguments(ScanKey key, Datum **arguments);

/* key.c */
extern int key_test_position(const KeySearch *search, const KeyTest *test,
							 int span, Datum value, bool is_null);
extern int key_test_seek(const KeySearch *search, const KeyTest *test,
						 Datum value, bool is_null);

/* In these, a key is the columns of a row from an offset on. */
extern bool key_is_before(const KeySearch *search, const Row *row, int offset);
extern bool key_is_after(const KeySearch *search, const Row *row, int offset);
extern bool key_passes_rest(const KeySearch *search, const Row *row);
extern bool key_matches(const KeySearch *search, const Row *row);
extern bool key_may_lie_between(const KeySearch *search, const Row *low,
								const Row *high, int high_offset);

#endif /* MVBT_CORE_SEARCH_KEY_H */
