/*
 * estimate.c
 *	  Estimating the selectivity of conditions on time, for the planner.
 *
 * Column statistics can't tell: the rows that hold at an instant are a small
 * difference between two histograms.  So if the conditions' values are known,
 * we sample a few pages of the index.  If not, we take the number of rows that
 * hold at a typical instant, which the metapage has for each run.
 */
#include "postgres.h"

#include "access/xact.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "core/am/am.h"
#include "core/row/row.h"
#include "mvbt/mvbt.h"
#include "mvbt/run/run.h"

/* How many children of a directory, and leaves of the head, to look at */
#define SAMPLED_CHILDREN 3
#define SAMPLED_HEAD_LEAVES 8

/* A typical answer of fewer rows is not worth reading pages for. */
#define FEW_ROWS 5

/* The conditions on time, as far as the planner knows them */
typedef struct TimeQuals
{
	int nkeys;
	ScanKeyData *keys;
	bool all_known;	  /* each key has its argument */
	Node *started_by; /* the value that limits the start from above */
	Node *held_at;	  /* and the end from below */
	bool is_window;	  /* these two are a range */
	bool is_plain;	  /* nothing but comparisons of one column */
} TimeQuals;

/* The rows of one leaf of the head, and how many of them match */
typedef struct HeadSample
{
	const Layout *layout;
	const Search *search;
	double nrows;
	double nmatches;
} HeadSample;

/* The planner asks the same several times for one statement. */
static struct
{
	Oid index;
	TimestampTz statement;
	CommandId command;
	PeriodBox box;
	Selectivity selectivity;
} last_estimate;

/*
 * Note which bounds a PERIOD_TEST_STRATEGY condition limits.  Its value is a
 * call that the planner has made up: (type, form, value, if_missing) compares
 * one bound, with a form such as "start <=".  The others are taken for
 * overlaps.
 */
static void
note_test(TimeQuals *found, const FuncExpr *test)
{
	Node *value;

	/* A test of a function's input has the test of its result first. */
	while (IsA(linitial(test->args), FuncExpr))
		test = linitial(test->args);
	value = llast(test->args);
	if (list_length(test->args) == 4)
	{
		char *form =
			TextDatumGetCString(lsecond_node(Const, test->args)->constvalue);

		if (strncmp(form, "start <", strlen("start <")) == 0)
			found->started_by = lthird(test->args);
		if (strncmp(form, "end >", strlen("end >")) == 0)
			found->held_at = lthird(test->args);
		return;
	}
	found->started_by = found->held_at = value;
	found->is_window = true;
}

static void
note_limits(TimeQuals *found, const TimeColumns *time, ScanKey key, Node *value)
{
	bool is_end = key->sk_attno - 1 > time->first;

	if (key->sk_strategy == PERIOD_TEST_STRATEGY)
		note_test(found, castNode(FuncExpr, value));
	else if (key->sk_strategy == RANGE_HOLDS_AT ||
			 key->sk_strategy == RANGE_OVERLAPS ||
			 key->sk_strategy == RANGE_CONTAINS)
	{
		found->started_by = found->held_at = value;
		found->is_window = key->sk_strategy == RANGE_OVERLAPS;
	}
	else if (time->is_pair && !is_end &&
			 key->sk_strategy < BTEqualStrategyNumber)
		found->started_by = value;
	else if (time->is_pair && is_end &&
			 key->sk_strategy > BTEqualStrategyNumber)
		found->held_at = value;
}

static void
add_qual(TimeQuals *found, PlannerInfo *root, IndexOptInfo *index,
		 const TimeColumns *time, const OpExpr *clause)
{
	ScanKey key = &found->keys[found->nkeys++];
	Node *value = estimate_expression_value(root, lsecond(clause->args));
	int column = time->first;
	int strategy;
	Oid left_type;

	if (!match_index_to_operand(linitial(clause->args), column, index))
		column++;
	get_op_opfamily_properties(clause->opno, index->opfamily[column], false,
							   &strategy, &left_type, &key->sk_subtype);
	key->sk_attno = (AttrNumber) (column + 1);
	key->sk_strategy = strategy;
	note_limits(found, time, key, lsecond(clause->args));
	found->is_plain &= strategy <= BTMaxStrategyNumber &&
					   key->sk_attno == found->keys[0].sk_attno;

	if (!IsA(value, Const))
		found->all_known = false;
	else if (castNode(Const, value)->constisnull)
		key->sk_flags = SK_ISNULL;
	else
		key->sk_argument = castNode(Const, value)->constvalue;
}

/*
 * Estimate the matching rows below a link.  Each page that is read stands for
 * those beside it that aren't.
 */
static double
count_below(const Mvbt *mvbt, const Search *search, NodeLink link)
{
	NodeLink children[SAMPLED_CHILDREN];
	Matches *matches = palloc(sizeof(Matches));
	NodePage node;
	Buffer buffer = node_lock(&node, mvbt, link);
	double npages = node.header->nfollowing + 1;
	double count = 0;
	int nsampled = 0;

	if (link.level == 0)
		count = search_estimate_leaf(search, &node, matches);
	else
	{
		search_directory(search, &node, matches);
		nsampled = Min(matches->count, SAMPLED_CHILDREN);
	}
	for (int i = 0; i < nsampled; i++)
		children[i] = node_child(
			&node,
			matches->rows[(2 * i + 1) * matches->count / (2 * nsampled)]);
	UnlockReleaseBuffer(buffer);

	for (int i = 0; i < nsampled; i++)
		count +=
			count_below(mvbt, search, children[i]) * matches->count / nsampled;
	pfree(matches);
	return npages * count;
}

static void
count_head_row(const Row *row, void *argument)
{
	HeadSample *sample = argument;
	Period period = row_period(sample->layout, row);

	sample->nrows++;
	sample->nmatches += period_matches(&sample->search->time, &period);
}

/* -1 if the index is empty */
static Selectivity
sample_selectivity(const Mvbt *mvbt, const MvbtMeta *meta, const Search *search)
{
	BlinkTree head = mvbt_head_tree(mvbt, meta->head);
	int nsamples = (int) Min(blink_count_leaves(&head), SAMPLED_HEAD_LEAVES);
	double nrows = 0;
	double nmatches = 0;

	for (int i = 0; i < nsamples; i++)
	{
		HeadSample sample = {mvbt->layout, search};
		double weight =
			blink_sample(&head, (i + 0.5) / nsamples, count_head_row, &sample);

		nrows += sample.nrows * weight / nsamples;
		nmatches += sample.nmatches * weight / nsamples;
	}
	for (uint32 i = 0; i < meta->nruns; i++)
	{
		NodeLink links[2];

		nrows += (double) run_live_rows(&meta->runs[i]);
		for (int n = search_run(search, &meta->runs[i], links); n-- > 0;)
			nmatches += count_below(mvbt, search, links[n]);
	}
	return nrows > 0 ? Min(nmatches / nrows, 1) : -1;
}

static bool
same_box(const PeriodBox *a, const PeriodBox *b)
{
	return a->start_min == b->start_min && a->start_max == b->start_max &&
		   a->end_min == b->end_min && a->end_max == b->end_max &&
		   a->with_empty == b->with_empty && a->with_null == b->with_null;
}

static Selectivity
cached_selectivity(const Mvbt *mvbt, const MvbtMeta *meta,
				   const TimeQuals *found)
{
	Search search;

	search_prepare(&search, mvbt->layout, found->keys, found->nkeys);
	if (last_estimate.index != RelationGetRelid(mvbt->index) ||
		last_estimate.statement != GetCurrentStatementStartTimestamp() ||
		last_estimate.command != GetCurrentCommandId(false) ||
		!same_box(&last_estimate.box, &search.time.box) ||
		search.time.choices != NIL)
	{
		last_estimate.selectivity = sample_selectivity(mvbt, meta, &search);
		last_estimate.index = RelationGetRelid(mvbt->index);
		last_estimate.statement = GetCurrentStatementStartTimestamp();
		last_estimate.command = GetCurrentCommandId(false);
		last_estimate.box = search.time.box;
	}
	return last_estimate.selectivity;
}

/*
 * The selectivity at a typical instant, the median start of the largest run:
 * add up the rows alive in the runs whose rows were starting then.  -1 unless
 * the conditions limit both start and end.
 */
static Selectivity
typical_selectivity(const MvbtMeta *meta, const TimeQuals *found)
{
	const Run *largest = meta->runs;
	double nrows = 0;
	double nalive = 0;

	if (found->started_by == NULL || found->held_at == NULL || meta->nruns == 0)
		return -1;
	for (uint32 i = 0; i < meta->nruns; i++)
		largest =
			meta->runs[i].nrows > largest->nrows ? &meta->runs[i] : largest;
	for (uint32 i = 0; i < meta->nruns; i++)
	{
		const Run *run = &meta->runs[i];

		nrows += (double) run->nrows;
		if (run->first <= largest->middle_start &&
			largest->middle_start <= run->last_start)
			nalive += (double) run->nalive;
	}

	/* A window is taken to be as long as a typical period. */
	if (found->is_window || !equal(found->started_by, found->held_at))
		nalive *= 2;
	return Min(nalive / Max(nrows, 1), 1);
}

/*
 * The selectivity of index conditions, RestrictInfos of the form "time column
 * OPERATOR value"; -1 where the planner's own estimate is as good.  "others" is
 * the selectivity of the query's other conditions: sampling is skipped if few
 * rows would be left anyway.  The planner has locked the index.
 */
Selectivity
mvbt_time_selectivity(PlannerInfo *root, IndexOptInfo *index, List *quals,
					  Selectivity others)
{
	TimeQuals found = {.keys =
						   palloc0(list_length(quals) * sizeof(ScanKeyData)),
					   .all_known = true,
					   .is_plain = true};
	Relation relation = index_open(index->indexoid, NoLock);
	Selectivity selectivity = -1;
	ListCell *cell;
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, relation);
	foreach(cell, quals)
		add_qual(&found, root, index, &mvbt.layout->time,
				 castNode(OpExpr, lfirst_node(RestrictInfo, cell)->clause));
	if (!found.is_plain)
	{
		MvbtMeta *meta = mvbt_copy_meta(&mvbt);
		bool is_instant = found.started_by && !found.is_window &&
						  equal(found.started_by, found.held_at);

		selectivity = typical_selectivity(meta, &found);
		if (found.all_known && ActiveSnapshotSet() &&
			(selectivity < 0 || !is_instant ||
			 selectivity * others * index->tuples >= FEW_ROWS) &&
			may_sample_index(root, index->rel->relid, relation,
							 bms_add_range(NULL, mvbt.layout->time.first,
										   index->nkeycolumns - 1)))
			selectivity = cached_selectivity(&mvbt, meta, &found);
		pfree(meta);
	}
	index_close(relation, NoLock);
	return selectivity;
}
