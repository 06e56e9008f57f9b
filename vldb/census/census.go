// Package census checks what no member can check alone: that the members of a volume agree.
//
// It is given one instant, at which no operation is half done, and each member turns what it
// has into records. Each record about a file calls for others: a link for a name, a split for
// its parts, an account for stripes. A record adds a hash of what it is to its file's bucket,
// and takes away the hashes of what it calls for. So in a sound volume every bucket adds up to
// zero, in whichever order and on whichever members its records are. A fault leaves it at
// zero by a chance of one in 2^64, or in 2^34 for the unluckiest link count.
//
// The sums only say where to look. The records of the other buckets are fetched, a few
// buckets at a time, and only those decide. Cycles add up to zero, and have a search of their own.
package census

import (
	"cmp"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Limits bound the memory of a census.
type Limits struct {
	Files       uint64 // whose records are compared in one pass; a bucket that has more is still taken whole
	Directories int    // that are searched for cycles together
}

// DefaultLimits take about 50 MiB.
var DefaultLimits = Limits{Files: 1 << 16, Directories: 1 << 20}

// Census compares the members of a volume at one instant.
type Census struct {
	Volume *vldb.Volume
	Sched  sched.Scheduler
	Limits Limits
	// Ask fills in the query's member and instant, and is called for several members at once.
	Ask func(*vldb.Member, cf.CensusQuery) (cf.CensusPage, error)
	// PathOf returns a path of a file, or nothing.
	PathOf func(cf.FileID) []byte
}

// Result is what a census found.
type Result struct {
	Inodes   uint64   // of the member that has the most
	Faults   uint64   // it stops looking soon after cf.MaxProblems
	Problems []string // the first cf.MaxProblems of them
}

// fault spares the search for paths that nobody would see.
func (r *Result) fault(describe func() string) {
	if r.Faults++; len(r.Problems) < cf.MaxProblems {
		r.Problems = append(r.Problems, describe())
	}
}

// Take fails only if it could not look. What it had found by then is in the result.
func (c *Census) Take() (res Result, err error) {
	var sums Sums
	var inodes uint64
	each := map[cf.MemberID]uint64{}
	err = c.eachPage(cf.CensusQuery{Question: cf.AskSums}, func(from cf.MemberID, page *cf.CensusPage) {
		for _, s := range page.Sums {
			sums[s.Bucket%cf.CensusBuckets] += s.Sum
		}
		each[from] += page.Inodes
		inodes, res.Inodes = inodes+page.Inodes, max(res.Inodes, each[from])
	})
	if err == nil {
		err = c.findCycles(&res)
	}
	atOnce := int(max(c.Limits.Files/(inodes/cf.CensusBuckets+1), 1))
	for suspects := sums.List(); err == nil && len(suspects) > 0 && res.Faults < cf.MaxProblems; {
		n := min(atOnce, len(suspects))
		err, suspects = c.examine(suspects[:n], &res), suspects[n:]
	}
	return res, err
}

// eachPage takes all members through a question at once, and visits one page at a time.
func (c *Census) eachPage(query cf.CensusQuery, visit func(cf.MemberID, *cf.CensusPage)) error {
	var mu sync.Mutex
	failed := false
	return c.eachMember(func(_ int, m *vldb.Member) error {
		for query := query; ; {
			page, err := c.Ask(m, query)
			mu.Lock()
			if failed = failed || err != nil; !failed {
				visit(m.ID, &page)
			}
			over := failed || page.End
			mu.Unlock()
			if query.From = page.Next; over {
				return err
			}
		}
	})
}

func (c *Census) eachMember(step func(i int, m *vldb.Member) error) error {
	failures := make([]error, len(c.Volume.Members))
	sched.Each(c.Sched, len(failures), func(i int) { failures[i] = step(i, &c.Volume.Members[i]) })
	return cmp.Or(failures...)
}
