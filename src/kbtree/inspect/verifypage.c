/*
 * verifypage.c
 *	  The rules that hold within one page.
 */
#include "postgres.h"

#include "kbtree/inspect/inspect.h"

/* Read a row of the trie, or the high key, with its length. */
void
key_of_row(const Trie *trie, int number, Key *key)
{
	key->length = trie_row(trie, number, &key->space.row);
}

/* How many first columns two keys have that are equal */
int
key_common_length(const RowType *type, const Key *a, const Key *b)
{
	int length = 0;

	while (length < Min(a->length, b->length) &&
		   cell_compare(&type->columns[length], &a->space.row, length,
						&b->space.row, length) == 0)
		length++;
	return length;
}

/* Compare two keys.  One that is a prefix of the other comes first. */
int
key_order(const RowType *type, const Key *a, const Key *b)
{
	int order = row_compare(type, Min(a->length, b->length), &a->space.row,
							&b->space.row);

	return order != 0 ? order : a->length - b->length;
}

static void
check_dictionary(const Trie *trie, int column)
{
	const Tier *tier = &trie->tiers[column];
	bool twins = false;

	for (int i = 1;
		 (tier->flags & TIER_DICTIONARY) && i < tier->dictionary.count; i++)
		trie_require(trie,
					 dictionary_order(
						 trie->type, column,
						 trie_dictionary_value(trie, column, i - 1),
						 trie_dictionary_value(trie, column, i), &twins) < 0,
					 "a dictionary must be in order and list each value once");
	trie_require(trie, !twins || (trie->head->flags & HEAD_TWINS),
				 "a page with two spellings of a value must say so");
}

static void
check_tail(const Trie *trie)
{
	const PageHeaderData *header = (const PageHeaderData *) trie->page;
	uint64 seen = 0;

	for (int rank = 0; rank < trie->ntail; rank++)
	{
		trie_require(trie,
					 tail_slot(trie, rank)->offset >= header->pd_upper &&
						 !(seen >> trie->head->order[rank] & 1),
					 "the tail must list each of its rows once");
		seen |= UINT64CONST(1) << trie->head->order[rank];
	}
}

/* The next row, separator or high key.  The place counts the high key too. */
static bool
read_key(const Trie *trie, Place *place, Key *key)
{
	key->length = trie->type->nsort;
	if (tail_comes_next(trie, *place))
		tail_row(trie, place->tail++, &key->space.row);
	else if (place->row < trie->nrows + trie_has_high_key(trie))
		key_of_row(trie, place->row++, key);
	else
		return false;
	return true;
}

static void
check_entry(const Trie *trie, const Key *key, bool is_first)
{
	const Row *row = &key->space.row;

	if (trie->level > 0)
		trie_require(trie, (key->length == 0) == is_first,
					 "only the first separator of a page may be empty");
	else
		trie_require(
			trie,
			key->length == trie->type->nsort &&
				!row_is_null(row, trie->tree->nkeys) &&
				row_packed_size(trie->type, row) <= trie->tree->max_row_size,
			"an entry must be a whole row, within the limit on its size");
}

/*
 * Check the rows' order.  Returns the key values that it takes to store them.
 */
static int
check_rows(const Trie *trie)
{
	int nkeys = trie->tree->nkeys;
	int nvalues = 0;
	Place place = {0};
	Key keys[2];

	for (int i = 0; read_key(trie, &place, &keys[i % 2]); i++)
	{
		const Key *key = &keys[i % 2];
		const Key *before = &keys[1 - i % 2];

		if (place.row <= trie->nrows)
			check_entry(trie, key, i == 0);
		nvalues += nkeys;
		if (i == 0)
			continue;
		trie_require(trie, key_order(trie->type, before, key) < 0,
					 "a page's rows must rise to its high key");
		nvalues -=
			rows_shared_columns(trie->type, &before->space.row, &key->space.row,
								Min(nkeys, Min(before->length, key->length)));
	}
	return nvalues;
}

static int
stored_values(const Trie *trie)
{
	int nvalues = 0;

	for (int i = 0; i < trie->tree->nkeys; i++)
		nvalues += trie->tiers[i].nnodes;
	for (int rank = 0; rank < trie->ntail; rank++)
		nvalues += trie->tree->nkeys - tail_slot(trie, rank)->shared;
	return nvalues;
}

/*
 * Raise index_corrupted if a page breaks a rule that needs no other page to
 * check.  Allocates in the current context.
 */
void
verify_page(const Trie *trie)
{
	/* Loading a builder checks its codes, and that its tiers form a tree. */
	page_builder_from_page(trie);
	for (int i = 0; i < trie->type->ncolumns; i++)
		check_dictionary(trie, i);
	check_tail(trie);
	trie_require(trie, stored_values(trie) <= check_rows(trie),
				 "no page may store a prefix twice");
	trie_require(trie,
				 trie_has_high_key(trie) ||
					 !(trie->head->flags & HEAD_SPLIT_PENDING),
				 "a page that is being split must have a sibling");
}
