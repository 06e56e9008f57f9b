package member

import (
	"maps"
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb/census"
)

// maxRecounted bounds the keys that a check can name. Any others are compared as one sum of hashes.
const maxRecounted = 1 << 16

// recount is the ledger as it follows from the inodes.
type recount struct {
	ledger wafl.Inode
	named  map[cf.QuotaKey]amount
	rest   uint64
}

func (c *checker) newRecount() *recount {
	rc := &recount{named: map[cf.QuotaKey]amount{}}
	c.fault(noFile, c.r.Inode(ledgerInode, &rc.ledger))
	return rc
}

// weigh is linear in the amount, so the files of a key add up to its row.
func weigh(key cf.QuotaKey, a amount) (sum uint64) {
	for r := range cf.Resources {
		sum += (census.Hash(key.Number(), uint64(r)) | 1) * uint64(a[r])
	}
	return sum
}

func (rc *recount) add(in *wafl.Inode) {
	charge := chargeOf(in)
	if in.Number >= *cursorOf(&rc.ledger) || charge == (amount{}) {
		return
	}
	for key := range ownersOf(in).Keys {
		if sum, known := rc.named[key]; known || len(rc.named) < maxRecounted {
			sum.add(charge)
			rc.named[key] = sum
		} else {
			rc.rest += weigh(key, charge)
		}
	}
}

func (c *checker) checkLedger(rc *recount) {
	compare := func(key cf.QuotaKey, found, kept amount) {
		if found != kept {
			c.problem("%v has %d files that take %d bytes, and the member counts %d and %d",
				key, found[cf.QuotaFiles], found[cf.QuotaBytes], kept[cf.QuotaFiles], kept[cf.QuotaBytes])
		}
	}
	overflowed := len(rc.named) == maxRecounted
	err := scanRows(c.r, &rc.ledger, 0, math.MaxUint64, func(row cf.QuotaUsage) bool {
		kept := amount{cf.QuotaBytes: int64(row.Used[cf.QuotaBytes]), cf.QuotaFiles: int64(row.Used[cf.QuotaFiles])}
		if found, known := rc.named[row.Key]; known || !overflowed {
			compare(row.Key, found, kept)
			delete(rc.named, row.Key)
		} else {
			rc.rest -= weigh(row.Key, kept)
		}
		return true
	})
	if c.fault(ledgerInode, err); err != nil {
		return
	}
	for _, key := range slices.SortedFunc(maps.Keys(rc.named), cf.QuotaKey.Compare) {
		compare(key, rc.named[key], amount{})
	}
	if rc.rest != 0 {
		c.problem("the usage of some user, group or tree differs from a recount")
	}
}
