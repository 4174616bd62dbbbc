/*
 * attempt.h
 *	  Work that can wait, such as a merge, when there is no room for it.
 */
#ifndef MVBT_CORE_STORAGE_ATTEMPT_H
#define MVBT_CORE_STORAGE_ATTEMPT_H

#include "nodes/pg_list.h"
#include "storage/block.h"
#include "utils/relcache.h"

typedef struct OptionalWork
{
	/* It may release only the locks that it took. */
	void (*run)(void *argument);

	/*
	 * If it ran out of room, this gets the blocks that it had taken, as a list
	 * of OIDs, to free those that nothing links to.  May be NULL.
	 */
	void (*give_back)(void *argument, List *blocks);
	void *argument;
} OptionalWork;

extern void attempt_for_vacuum(Relation index, OptionalWork work);
extern void attempt_for_insert(Relation index, OptionalWork work);

extern void attempt_keep_pages(Relation index);

/* For store_allocate */
extern void attempt_check_room(Relation index);
extern void attempt_note_page(Relation index, BlockNumber block);

#endif /* MVBT_CORE_STORAGE_ATTEMPT_H */
