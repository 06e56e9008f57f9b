// Package wafl keeps many volumes in one pool of blocks, the aggregate, and never
// overwrites a block that the last consistency point needs. It knows nothing of
// NFS or of the cluster.
//
// # Trees
//
// Everything is a file: a radix tree of pointers, each with its child's checksum.
// The root record leads to four files: the volume table, the block map, the
// delete queue and the carried log records. A volume is three inode files, of
// its own, foreign and private inodes, and an inode leads to its data and
// to its larger extended attributes.
//
// # Sharing
//
// The block map counts each block's parents. A snapshot or clone adds one parent
// to one block. Whoever then changes a path copies it from the top down, and
// gives each shared block's children the copy as another parent. So a block is
// ours alone if it has one parent and we came to it through blocks that are ours.
//
// # Generations
//
// A change gives each block on its path a new address at once, and from then on
// edits it in place in the cache. These dirty blocks are the open generation, and
// pointers to them are pending: they have no checksum yet. A consistency point
// fills in the checksums a few blocks at a time, freezes the generation when none
// is left, and writes it while changes go on in the next. Then it flushes, writes
// the older root, and flushes again. A block that a generation freed is reused
// only after that.
//
// # Crashes
//
// The newest whole root describes an image that no later write has touched. It
// carries the log records that were not yet applied, and says where the rest of
// the log begins. Applying those again is all the recovery there is.
//
// # Copies
//
// A pointer's birth is the log index of the last change below it. Copies of a
// volume apply the same log, so their trees have the same shapes, births and leaf
// bytes, and differ only in addresses. What was born by some index is therefore
// the same on every copy that has come that far. A difference is the rest, in tree
// order. It is read from a pin, which holds still, and made in a draft, which is
// a sound tree after each edit and means something only after the last. Install
// then swaps the roots. A crash before that leaves the volume as it was, and Open
// destroys the pin and the draft. A snapshot travels the same way, and Keep ends its
// draft. A draft may start from any earlier state of the same history.
//
// For the same reason a damaged leaf can be had from any copy that has its
// checksum. Mend writes it in place, the one exception to never overwriting: they
// are the bytes that every consistency point expects there. A block of pointers
// exists only here, so its volume is rebuilt, and Reclaim frees what lay below it.
//
// # Locks
//
// One transaction runs at a time, under Aggregate.mu and the write side of its
// volume's lock. It is atomic: it keeps the bytes that it overwrites, and puts
// them back if it fails. Readers take only the read side of their volume's lock.
// On a cache miss both let go, load what they missed, and start again. Only the
// allocator, a consistency point's own change and an operation that keeps missing
// wait for the disk with those held. The order is admission, imaging, appending,
// checkpointing, mu, volume locks.
package wafl
