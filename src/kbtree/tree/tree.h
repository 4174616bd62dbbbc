/*
 * tree.h
 *	  The kbtree's pages as a B-link tree: finding, splitting and deleting them.
 *
 * Lock order: a lower level before a higher, within a level left to right, and
 * the metapage last.  Readers hold one lock at a time.  A buffer that is called
 * locked here is also pinned, and releasing it gives up both.
 *
 *	  descend.c		getting to the page that covers a key
 *	  split.c		rewriting a page, and splitting it if it overflows
 *	  unique.c		the check for a duplicate key
 *	  deadrows.c	dropping dead entries from a leaf that an insert rewrites
 *	  remove.c		removing rows from a leaf in place, for VACUUM
 *	  prune.c		deleting empty pages, for VACUUM
 *	  load.c		building a tree from sorted rows
 */
#ifndef MVBT_KBTREE_TREE_H
#define MVBT_KBTREE_TREE_H

#include "access/genam.h"

#include "kbtree/page/page.h"

/* Ends a walk that damaged links lead in a circle.  Starts as zeros. */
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
extern bool kb_encode_if_fits(PageBuilder *builder, PageLinks links,
							  int max_entries, Page image);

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

/* deadrows.c */
extern int kb_drop_killed(PageBuilder *builder, Relation heap, const Trie *leaf,
						  int newest);
extern int kb_drop_placeholders(PageBuilder *builder, int newest);
extern void kb_drop_dead_versions(PageBuilder *builder, Relation heap,
								  BlockNumber block, int newest);

/* remove.c */
extern void kb_remove_rows(const Trie *trie, Buffer buffer,
						   const bool *to_remove);

/* prune.c */
extern uint32 kb_prune(const KbTree *tree, BufferAccessStrategy strategy);

/* load.c */
typedef struct KbLoader KbLoader;
typedef void (*LeafSink)(void *argument, const char *image);

extern KbLoader *kb_loader_begin(const KbTree *tree);
extern void kb_loader_divert(KbLoader *loader, LeafSink sink, void *argument);
extern void kb_loader_add_leaf(KbLoader *loader, Page image);
extern void kb_loader_add(KbLoader *loader, const Row *row);
extern void kb_loader_finish(KbLoader *leaves);

#endif /* MVBT_KBTREE_TREE_H */
