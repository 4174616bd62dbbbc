/*
 * index.h
 *	  The kbtree's pages as a B-link tree.  docs/internals/kbtree.md has the
 *	  whole picture.
 *
 * Lock order: a lower level before a higher, within a level left to right,
 * and the metapage last.  Readers hold one lock at a time.
 */
#ifndef MVBT_KBTREE_INDEX_H
#define MVBT_KBTREE_INDEX_H

#include "access/amapi.h"
#include "nodes/execnodes.h"

#include "core/am/am.h"
#include "kbtree/kbtree.h"
#include "kbtree/page/builder.h"

/* The root never moves: it hands its rows down when it grows. */
#define KB_ROOT_BLOCK STORE_FIRST_BLOCK

/* The slot of the metapage that names the owner of pages being deleted */
#define KB_PRUNING_SLOT 0

/* Notices a walk that has gone round in a circle.  Starts as zeros. */
typedef struct CycleGuard
{
	uint64 steps;
	uint64 limit;
} CycleGuard;

/* A copy of a leaf's row, for finding a key that repeats.  Starts as zeros. */
typedef struct LastRow
{
	bool is_set;
	RowSpace space;
	PGAlignedBlock packed;
} LastRow;

static inline bool
kb_page_is_deleted(Page page)
{
	return page_is_ours(page) && page_tag(page)->kind == KB_PAGE_DELETED;
}

/* tree.c */
extern KbTree *kb_tree(Relation index);
extern KbTree *kb_checked_tree(Relation index);
extern void kb_create(const KbTree *tree, ForkNumber fork);
extern void kb_form_row(Relation index, ItemPointer tid, const Datum *values,
						const bool *is_null, Row *row);
extern bytea *kbtree_options(Datum options, bool validate);
extern int kb_page_rows(const KbTree *tree);
extern Size kb_fill_size(const KbTree *tree);

/* descend.c */
extern void cycle_guard_step(CycleGuard *guard, const KbTree *tree,
							 BlockNumber block);
extern void kb_open(Trie *trie, const KbTree *tree, Buffer buffer);
extern Buffer kb_descend(const KbTree *tree, const Probe *probe, int level,
						 int mode, Trie *trie, int *position);
extern BlockNumber kb_leftmost(const KbTree *tree, int level);
extern Buffer kb_lock_live(const KbTree *tree, BlockNumber block, int mode,
						   BufferAccessStrategy strategy, Trie *trie);
extern Buffer kb_lock_sibling(const KbTree *tree, Buffer buffer, Trie *trie);

/* split.c */
extern void kb_rewrite(const KbTree *tree, Buffer buffer, PageBuilder *builder,
					   Buffer child, bool appending);
extern void kb_release(const KbTree *tree, Buffer buffer);
extern PageLinks kb_links(const Trie *trie);

/* unique.c */
extern bool kb_key_must_be_unique(const KbTree *tree, const Row *row);
extern Buffer kb_lock_unique(const KbTree *tree, Relation heap, const Row *row,
							 IndexUniqueCheck check, bool *is_unique,
							 Trie *trie);
extern bool last_row_has_key(const LastRow *last, const KbTree *tree,
							 const Row *row);
extern void last_row_set(LastRow *last, const KbTree *tree, const Row *row);
extern char *kb_describe_key(const KbTree *tree, const Row *row);
extern void kb_warn_of_unique_limits(Relation heap, Relation index);

/* versions.c */
extern int kb_drop_killed(PageBuilder *builder, Relation heap, const Trie *leaf,
						  int newest);
extern void kb_drop_dead_versions(PageBuilder *builder, Relation heap,
								  BlockNumber block, int newest);

/* prune.c */
extern uint32 kb_prune(const KbTree *tree, BufferAccessStrategy strategy);

/* verify.c */
extern void kbtree_verify(Relation heap, Relation index, Snapshot snapshot);

/* describe.c and draw.c */
extern PageFacts kbtree_describe_page(Relation index, BlockNumber block,
									  Page page);
extern void kbtree_describe_tree(Relation index, TreeFacts *facts);
extern void kbtree_draw(Relation index, Svg *svg);

/* The access method's entry points */
extern IndexBuildResult *kbtree_build(Relation heap, Relation index,
									  IndexInfo *info);
extern void kbtree_build_empty(Relation index);
extern bool kbtree_insert(Relation index, Datum *values, bool *is_null,
						  ItemPointer tid, Relation heap,
						  IndexUniqueCheck check, bool unchanged,
						  IndexInfo *info);
extern IndexBulkDeleteResult *
kbtree_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				   IndexBulkDeleteCallback is_dead, void *argument);
extern IndexBulkDeleteResult *
kbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats);
extern void kbtree_cost_estimate(struct PlannerInfo *root,
								 struct IndexPath *path, double loops,
								 Cost *startup, Cost *total,
								 Selectivity *selectivity, double *correlation,
								 double *pages);
extern IndexScanDesc kbtree_begin_scan(Relation index, int nkeys,
									   int norderbys);
extern void kbtree_rescan(IndexScanDesc desc, ScanKey keys, int nkeys,
						  ScanKey orderbys, int norderbys);
extern bool kbtree_get_tuple(IndexScanDesc desc, ScanDirection way);
extern int64 kbtree_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap);
extern void kbtree_mark_position(IndexScanDesc desc);
extern void kbtree_restore_position(IndexScanDesc desc);
extern void kbtree_end_scan(IndexScanDesc desc);
extern Size kbtree_estimate_parallel_scan(COMPAT_PARALLEL_SCAN_PARAMETERS);
extern void kbtree_init_parallel_scan(void *space);
extern void kbtree_parallel_rescan(IndexScanDesc desc);

#endif /* MVBT_KBTREE_INDEX_H */
