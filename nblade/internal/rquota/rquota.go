// Package rquota serves the protocol by which `quota` asks an NFS server for a caller's figures: Sun's
// version 1, for users, and Linux's version 2, which adds groups and projects. A project is a quota tree.
//
// It only translates. Package routing applies the export rule, and decides whose figures a caller may have.
package rquota

import (
	"errors"
	"math"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/vldb"
)

// ProgramNumber is the number of the program.
const ProgramNumber = 100011

const (
	maxPath       = 1024 // RQ_PATHLEN
	leastBlock    = 1024 // some clients take every block for one of this size
	greatestBlock = 1 << 30
)

// The values of gqr_status.
const (
	statusOK uint32 = iota + 1
	statusNoQuota
	statusRefused
)

// kinds is indexed by the type in a call of version 2.
var kinds = [...]cf.QuotaKind{cf.UserQuota, cf.GroupQuota, cf.TreeQuota}

type server struct{ fs *routing.FS }

// Programs returns both versions.
func Programs(fs *routing.FS) (programs []rpc.Program) {
	s := server{fs}
	for version := uint32(1); version <= 2; version++ {
		programs = append(programs, rpc.Program{Name: "rquota", Number: ProgramNumber, Version: version, Procedures: []rpc.Procedure{
			rpc.Null,
			{Name: "GETQUOTA", Serve: s.get, Blocks: true},
			{Name: "GETACTIVEQUOTA", Serve: s.get, Blocks: true}, // every quota that is set is active
			{Name: "SETQUOTA", Serve: refuse},
			{Name: "SETACTIVEQUOTA", Serve: refuse},
		}})
	}
	return programs
}

// refuse leaves the setting of quotas to administrators, whose commands are authenticated and audited.
func refuse(call *rpc.Call) error {
	call.Results.Uint32(statusRefused)
	return nil
}

func (s server) get(call *rpc.Call) error {
	path, kind := call.Args.OpaqueUpTo(maxPath), uint32(0)
	if call.Version > 1 {
		kind = call.Args.Uint32()
	}
	id := call.Args.Uint32()
	if call.Args.Failed() {
		return rpc.ErrGarbageArgs
	}
	// The path is the one in the client's table of mounts. For NFSv4 it may lack its first slash.
	names := strings.FieldsFunc(string(path), func(r rune) bool { return r == '/' })
	if len(names) == 0 || kind >= uint32(len(kinds)) {
		call.Results.Uint32(statusNoQuota)
		return nil
	}
	var caller routing.Caller
	caller.Identify(call)
	quota, err := s.fs.Quota(&caller, names, cf.QuotaKey{Kind: kinds[kind], ID: id})
	if instead := routing.Unanswerable(err); instead != nil {
		return instead
	}
	switch {
	case err == nil:
		call.Results.Uint32(statusOK)
		putQuota(&call.Results, &quota, cf.Time(time.Now().UnixNano()))
	case errors.Is(err, routing.ErrUndecided):
		return rpc.ErrDrop // the client asks again
	case cf.StatusOf(err) == cf.ErrNotFound, cf.StatusOf(err) == cf.ErrStale:
		call.Results.Uint32(statusNoQuota)
	default:
		call.Results.Uint32(statusRefused)
	}
	return nil
}

// putQuota writes a struct rquota, in the smallest blocks of which 32 bits can count every figure.
func putQuota(w *xdr.Writer, q *vldb.QuotaState, now cf.Time) {
	block := uint64(leastBlock)
	blocks := func(bytes uint64) uint64 { return (bytes + block - 1) / block }
	for block < greatestBlock && blocks(max(q.Bytes.Hard, q.Bytes.Soft, q.Bytes.Used)) > math.MaxUint32 {
		block *= 2
	}
	w.Uint32(uint32(block))
	w.Bool(true)
	for _, n := range [...]uint64{
		blocks(q.Bytes.Hard), blocks(q.Bytes.Soft), blocks(q.Bytes.Used),
		q.Files.Hard, q.Files.Soft, q.Files.Used,
	} {
		w.Uint32(uint32(min(n, math.MaxUint32)))
	}
	w.Uint32(uint32(secondsLeft(q.Bytes.GraceEnds, now)))
	w.Uint32(uint32(secondsLeft(q.Files.GraceEnds, now)))
}

// secondsLeft is zero only if no grace runs. Clients take a negative number for one that is over.
func secondsLeft(end, now cf.Time) int32 {
	switch {
	case end == 0:
		return 0
	case end <= now:
		return -1
	}
	return int32(min((time.Duration(end-now)+time.Second-1)/time.Second, math.MaxInt32))
}
