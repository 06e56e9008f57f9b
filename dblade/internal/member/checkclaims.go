package member

import (
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// checkClaims looks for claims that conflict, and compares each client's with its count.
func (c *checker) checkClaims() error {
	counts := map[cf.ClientID]uint32{}
	var file []Row
	var clash error
	err := scanClaims(c.r, allClaims, func(w Row) bool {
		if counts[w.Holder.Client]++; len(file) > 0 && file[0].File.Inode != w.File.Inode {
			file = file[:0]
		}
		for i := range file {
			if file[i].File == w.File && conflict(&file[i].Claim, &w.Claim) {
				clash = fmt.Errorf("clients %d and %d have claims on inode %d that conflict", file[i].Holder.Client, w.Holder.Client, w.File.Inode)
			}
		}
		file = append(file, w.kept())
		return clash == nil
	})
	var table wafl.Inode
	if err := errors.Join(err, clash, c.r.Inode(holdersInode, &table)); err != nil {
		return err
	}
	err = c.r.Scan(&table, 0, ^uint64(0), func(key uint64, value []byte) bool {
		if client := cf.ClientID(key); counts[client] == le.Uint32(value[4:]) {
			delete(counts, client)
		} else {
			counts[client]++ // so that it stays, even with no claims
		}
		return true
	})
	if err == nil && len(counts) > 0 {
		return fmt.Errorf("the claims of %d clients are miscounted", len(counts))
	}
	return err
}

func (c *checker) checkOrphans() (failure error) {
	err := scanOrphans(c.r, 0, func(file cf.FileID) bool {
		var in wafl.Inode
		if failure = c.load(file, &in); errors.Is(failure, cf.ErrStale) || failure == nil && in.Links != 0 {
			failure = fmt.Errorf("inode %d is listed as an orphan, and is none", file.Inode)
		}
		return failure == nil
	})
	return errors.Join(err, failure)
}

func (c *checker) isOrphan(in *wafl.Inode) (listed bool) {
	c.fault(in.Number, scanOrphans(c.r, in.Number, func(file cf.FileID) bool {
		listed = file == idOf(in)
		return false
	}))
	return listed
}
