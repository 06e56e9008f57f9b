package accesstable

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

type procedure struct {
	name            string
	program, number uint32
}

// The procedures of NFSv3 (RFC 1813, 3) and of NFSACL.
var (
	procGetAttr     = procedure{"GETATTR", 100003, 1}
	procSetAttr     = procedure{"SETATTR", 100003, 2}
	procLookup      = procedure{"LOOKUP", 100003, 3}
	procAccess      = procedure{"ACCESS", 100003, 4}
	procRead        = procedure{"READ", 100003, 6}
	procWrite       = procedure{"WRITE", 100003, 7}
	procCreate      = procedure{"CREATE", 100003, 8}
	procMkdir       = procedure{"MKDIR", 100003, 9}
	procRemove      = procedure{"REMOVE", 100003, 12}
	procRmdir       = procedure{"RMDIR", 100003, 13}
	procRename      = procedure{"RENAME", 100003, 14}
	procLink        = procedure{"LINK", 100003, 15}
	procReadDir     = procedure{"READDIR", 100003, 16}
	procReadDirPlus = procedure{"READDIRPLUS", 100003, 17}
	procFSStat      = procedure{"FSSTAT", 100003, 18}
	procFSInfo      = procedure{"FSINFO", 100003, 19}
	procPathConf    = procedure{"PATHCONF", 100003, 20}
	procCommit      = procedure{"COMMIT", 100003, 21}
	procGetACL      = procedure{"GETACL", 100227, 1}
	procSetACL      = procedure{"SETACL", 100227, 2}
)

// Values of sattr3.
var (
	setNothing = nc.Raw(nc.XDR(false, false, false, false, 0, 0))
	setTime    = nc.Raw(nc.XDR(false, false, false, false, 0, 2, 1_000_000, 0))
	setMode    = nc.Raw(nc.XDR(true, 0o777, false, false, false, 0, 0))
)

type route struct {
	host *host
	node int
}

type nfs3 struct {
	t       testing.TB
	servers []string
	clients map[route]*testbed.Client
}

func newNFS3(t testing.TB, cluster *testbed.Cluster) *nfs3 {
	return &nfs3{t, cluster.Addresses(), map[route]*testbed.Client{}}
}

// call returns the status, and the results with it.
func (d *nfs3) call(who *caller, node int, p procedure, args ...any) (status, []byte) {
	c := d.clients[route{who.host, node}]
	if c == nil {
		c = testbed.NewClient(who.host.address.String(), d.servers[node])
		d.clients[route{who.host, node}] = c
		d.t.Cleanup(c.Close)
	}
	c.User, c.Groups = who.user, who.groups
	for deadline := time.Now().Add(nc.Patience); ; time.Sleep(retryPause) {
		results, err := c.Call(p.program, p.number, nc.Raw(nc.XDR(args...)))
		if err != nil {
			d.t.Fatalf("%s by %s: %v", p.name, who.name, err)
		}
		if got := status(binary.BigEndian.Uint32(results)); got != v4.NFS4ERR_DELAY || time.Now().After(deadline) {
			return got, results
		}
	}
}

// send makes a call on the object. Nearly every result starts with attributes, which not every caller may have.
func (d *nfs3) send(tr *trial, p procedure, args ...any) (status, []byte) {
	got, results := d.call(tr.caller, tr.node, p, append([]any{tr.handle}, args...)...)
	shown := results[4:]
	if got == v4.NFS4_OK { // wcc_data has two places for them
		shown = shown[:map[bool]int{false: 4, true: 8}[p == procWrite || p == procSetAttr || p == procCommit]]
	}
	if !tr.may(toSee) && !isZero(shown) {
		tr.fail("%s, which is %s, shows attributes", p.name, nc.StatusName(got))
	}
	return got, results
}

func isZero(data []byte) bool { return !slices.ContainsFunc(data, func(b byte) bool { return b != 0 }) }

func (d *nfs3) try(tr *trial, r right, p procedure, args ...any) (results []byte, served bool) {
	got, results := d.send(tr, p, args...)
	return results, tr.judge(p.name, r, got)
}

func decode[T any](t testing.TB, results []byte, read func(io.Reader) (T, int64, error)) T {
	value, _, err := read(bytes.NewReader(results))
	if err != nil {
		t.Fatal(err)
	}
	return value
}

func (d *nfs3) look(tr *trial) {
	d.try(tr, toSee, procGetAttr)
	got, _ := d.call(tr.caller, tr.node, procLookup, tr.parent, tr.name())
	tr.judge("LOOKUP of it", toSee, got)
	if results, served := d.try(tr, toSee, procAccess, 0x3f); served {
		tr.judgeAccess(binary.BigEndian.Uint32(results[len(results)-4:]))
	}
	if tr.object.isDir {
		for _, name := range victims(tr.object, idle) {
			d.try(tr, toSearch, procLookup, name)
		}
		got, _ := d.send(tr, procLookup, "absent")
		tr.judge("LOOKUP of an absent name", toSearch, unlessAbsent(got))
		return
	}
	for stripe := range uint64(stripes) {
		if results, served := d.try(tr, toRead, procRead, stripe*stripeWidth, recordSize); served {
			tr.judgeData("READ", stripe, results[len(results)-recordSize:])
		}
	}
}

// unlessAbsent takes NOENT for an answer, since it tells what a directory lacks.
func unlessAbsent(got status) status {
	if got == v4.NFS4ERR_NOENT {
		return v4.NFS4_OK
	}
	return got
}

func (d *nfs3) use(tr *trial) {
	d.try(tr, toSee, procGetACL, 0xf)
	for _, p := range []procedure{procFSStat, procFSInfo, procPathConf} {
		d.send(tr, p)
	}
	if !tr.object.isSplit || !tr.may(toSee) { // NFSv3 leaves out the optional attributes of a split directory
		tr.agrees("READDIRPLUS shows it", toSee, d.shows(tr, tr.parent, tr.name()))
	}
	d.try(tr, toOwn, procSetAttr, setTime, false)
	if !tr.may(toOwn) {
		d.try(tr, toOwn, procSetAttr, setMode, false)
		d.try(tr, toOwn, procSetACL, setACLArgs("u::rwx,g::rwx,o::rwx")...)
	}
	if tr.object.isDir {
		d.useDirectory(tr)
		return
	}
	for stripe := range uint64(stripes) {
		d.try(tr, toWrite, procWrite, tr.target(stripe), recordSize, v3.FILE_SYNC, scribble)
	}
	d.try(tr, toWrite, procSetAttr, false, false, false, true, tr.toCut(), 0, 0, false)
	d.send(tr, procCommit, uint64(0), 0)
}

func (d *nfs3) useDirectory(tr *trial) {
	d.try(tr, toList, procReadDir, uint64(0), [8]byte{}, 4096)
	d.try(tr, toList, procReadDirPlus, uint64(0), [8]byte{}, 4096, 4096)
	if shown := d.shows(tr, tr.handle, keptName); shown != (tr.may(toList) && tr.may(toSearch)) {
		tr.fail("READDIRPLUS shows the attributes of a file in it: %v", shown)
	}
	for _, victim := range victims(tr.object, "v3") {
		name := victim + "-new"
		if _, served := d.try(tr, toAdd, procCreate, name, v3.GUARDED, setNothing); served {
			d.tidy(tr, procRemove, tr.handle, name)
		}
		if _, served := d.try(tr, toAdd, procMkdir, name, setNothing); served {
			d.tidy(tr, procRmdir, tr.handle, name)
		}
		if !tr.may(toDelete) {
			d.try(tr, toDelete, procRename, victim, tr.handle, name)
		}
		if _, served := d.try(tr, toDelete, procRemove, victim); served {
			found := decode(d.t, d.tidy(tr, procLookup, tr.handle, keptName), v3.ReadLookup3res).(*v3.Lookup3res_NFS3_OK)
			d.tidy(tr, procLink, found.Resok.Object.Data, tr.handle, victim)
		}
	}
}

// tidy is a call of the keeper's that has to succeed.
func (d *nfs3) tidy(tr *trial, p procedure, args ...any) []byte {
	got, results := d.call(keeper, tr.node, p, args...)
	if got != v4.NFS4_OK {
		d.t.Fatalf("the keeper's %s in %s is %s", p.name, tr.object.path, nc.StatusName(got))
	}
	return results
}

// shows reports whether a listing has the attributes or the handle of a name.
func (d *nfs3) shows(tr *trial, dir []byte, name string) bool {
	for cookie, verifier := uint64(0), [8]byte{}; ; {
		_, results := d.call(tr.caller, tr.node, procReadDirPlus, dir, cookie, verifier, 1<<16, 1<<16)
		page, ok := decode(d.t, results, v3.ReadReaddirplus3res).(*v3.Readdirplus3res_NFS3_OK)
		if !ok {
			return false
		}
		for e := page.Resok.Reply.Entries; e != nil; e = e.Nextentry {
			if cookie, verifier = e.Cookie, page.Resok.Cookieverf; e.Name == name {
				return e.NameAttributes.GetAttributesFollow() || e.NameHandle.GetHandleFollows()
			}
		}
		if page.Resok.Reply.Eof {
			return false
		}
	}
}
