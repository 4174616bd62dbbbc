/*
 * answerset.h
 *	  Gathering the answers for all groups.  Reading them is in sbtree.h.
 */
#ifndef MVBT_SBTREE_SCAN_ANSWERSET_H
#define MVBT_SBTREE_SCAN_ANSWERSET_H

#include "sbtree/sbtree.h"

static inline bool
wants_extremes(const SbQuestion *question)
{
	return (question->wants_min | question->wants_max) != 0;
}

extern SbAnswers *answers_begin(const SbIndex *sb, const SbQuestion *question);
extern SbAnswer *answers_for(SbAnswers *set, Bytes group, Point bound);
extern void answers_spill(SbAnswers *set);
extern bool answers_next_is_equal(const SbAnswers *set);
extern void answers_clear(SbAnswers *set);

#endif /* MVBT_SBTREE_SCAN_ANSWERSET_H */
