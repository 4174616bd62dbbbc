/*
 * kbtreepaths.h
 *	  Planning for a table that has a kbtree index.
 */
#ifndef MVBT_KBTREEPATHS_H
#define MVBT_KBTREEPATHS_H

extern void kbtree_paths_init(void);
extern void unique_keys_init(void);

#endif /* MVBT_KBTREEPATHS_H */
