package nfstest

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/nlm"

	"github.com/sheafnas/sheaf/nblade/meter"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

const requestsMetric, errorsMetric, bytesMetric = "sheaf_nfs_request_duration_seconds", "sheaf_nfs_errors_total", "sheaf_nfs_bytes_total"

// watch returns the calls since the last time. A call is recorded before its reply leaves.
func (n *node) watch() *meter.Report {
	n.t.Helper()
	report, err := n.meter.Watch(meter.Query{Watcher: 1, Lease: time.Minute, Rows: meter.MaxRows})
	must(n.t, err)
	return report
}

// counted writes rows in order, as NAME=CALLS, with !ERRORS if there are any.
func counted[K any](rows []meter.Row[K], name func(K) string) string {
	var words []string
	for _, row := range rows {
		words = append(words, strings.TrimSuffix(fmt.Sprintf("%s=%d!%d", name(row.Key), row.Calls, row.Errors), "!0"))
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

func operationsOf(r *meter.Report) string {
	return counted(r.Operations, func(o meter.Operation) string { return o.Name })
}

func callsOnInode(r *meter.Report, inode uint64) uint64 {
	for _, row := range r.Files {
		if row.Key.ID.Inode == inode {
			return row.Calls
		}
	}
	return 0
}

func TestNFSv3IsCounted(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.mounted()
	other := c.mustMount("/vol1")
	n.watch()
	file := c.create(c.root, "f", 0o644)
	c.write(file, 0, noise(1<<20))
	c.write(file, 1<<20, noise(5))
	c.read(file, 0, 4096)
	c.read(file, 1<<20, 4096) // only five are there
	inode := c.stat(file).Fileid
	c.expect(v3.NFS3ERR_NOENT, &v3.Lookup3args{What: in(other, "missing")})
	c.as(7, 7).expect(v3.NFS3ERR_ACCES, writeArgs(file, 0, noise(9)))
	c.expect(v3.NFS3ERR_BADHANDLE, &v3.Getattr3args{Object: v3.NfsFh3{Data: []byte("junk")}})
	c.call(nfsProgram, 3, 0, nil)
	const together = 100 // more than a reader keeps
	c.send(slices.Repeat([][]byte{c.nfsMessage(&v3.Access3args{Object: file})}, together)...)
	for range together {
		c.receive()
	}
	n.changeVol0(func(v *vldb.Volume) { v.Exports = nil })
	c.expect(v3.NFS3ERR_ACCES, &v3.Fsstat3args{Fsroot: c.root})

	r := n.watch()
	same(t, "operations", operationsOf(r), "ACCESS=100 CREATE=1 FSSTAT=1!1 GETATTR=2!1 LOOKUP=1 READ=2 WRITE=3")
	same(t, "calls on the file", callsOnInode(r, inode), 106)
	same(t, "clients", fmt.Sprint(len(r.Clients), r.Clients[0].Key), "1 127.0.0.1")
	same(t, "bytes", [...]uint64{r.Total.Read, r.Total.Written}, [...]uint64{4096 + 5, 1<<20 + 5})
	same(t, "calls to vol0", n.metric(requestsMetric, "nfs3", "vol0"), 108)
	same(t, "calls to vol1", n.metric(requestsMetric, "nfs3", "LOOKUP", "vol1"), 1)
	same(t, "bad handles", n.metric(errorsMetric, "GETATTR", meter.NoVolume), 1)
	same(t, "refusals by the export", n.metric(errorsMetric, "FSSTAT", "vol0"), 1)
	same(t, "bytes read", n.metric(bytesMetric, "vol0", "read"), 4096+5)
	same(t, "bytes written", n.metric(bytesMetric, "vol0", "write"), 1<<20+5)
}

func TestEveryProcedureIsCountedOnceInItsVolume(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o644)
	n.restart() // with nothing cached, a reader hands its calls on to workers
	c = n.mounted()
	for _, args := range everyProcedure(c.root, file) {
		name := strings.ToUpper(strings.TrimSuffix(strings.TrimPrefix(fmt.Sprintf("%T", args), "*nfsv3."), "3args"))
		before, all := n.metric(requestsMetric, "nfs3", name, "vol0"), n.metric(requestsMetric)
		c.nfs(args)
		same(t, name, n.metric(requestsMetric, "nfs3", name, "vol0")-before, 1)
		same(t, "all calls after "+name, n.metric(requestsMetric)-all, 1)
	}
}

func TestACompoundIsCountedByItsMainOperation(t *testing.T) {
	t.Parallel()
	onEachMinor(t, func(t *testing.T, s *stage) {
		n, protocol := s.n, fmt.Sprint("nfs4.", s.Minor)
		dir, file, attrs := nc.PutFH(s.dir), nc.PutFH(s.file), nc.GetAttr(v4.FATTR4_SIZE)
		inode := s.old.stat(v3.NfsFh3{Data: s.file}).Fileid
		forged := slices.Clone(s.file)
		forged[19]++
		read, written := n.metric(bytesMetric, "vol0", "read"), n.metric(bytesMetric, "vol0", "write")
		n.watch()
		s.OK(file, nc.Write(noStateid, 0, noise(3000)), nc.Write(noStateid, 3000, noise(500)), attrs)
		s.OK(file, attrs, nc.Read(noStateid, 3400, 4096))
		s.OK(dir, nc.Lookup("file"), nc.Read(noStateid, 0, 20))
		s.OK(file, attrs)
		s.OK(dir, nc.Lookup("file"), nc.GetFH(), attrs)
		s.Expect(v4.NFS4ERR_NOENT, dir, nc.Remove("missing"), attrs)
		s.Expect(v4.NFS4ERR_STALE, nc.PutFH(forged), attrs)
		s.Expect(v4.NFS4ERR_OP_ILLEGAL, nc.Operation(76))
		s.OK(dir, s.Open(nc.Opening{Name: "file", Owner: "o", Access: forReading}), nc.GetFH(), attrs)
		if s.Minor == 2 {
			s.OK(file, nc.Operation(v4.OP_READ_PLUS, noStateid, uint64(0), 7))
		} else {
			s.OK(file, nc.Read(noStateid, 0, 7))
		}

		r := n.watch()
		reads := map[bool]string{false: "READ=3", true: "READ=2 READ_PLUS=1"}[s.Minor == 2]
		same(t, "operations", operationsOf(r), "GETATTR=1 LOOKUP=1 OPEN=1 PUTFH=1!1 "+reads+" REMOVE=1 UNSUPPORTED=1!1 WRITE=1")
		same(t, "calls on the file", callsOnInode(r, inode), 6)
		same(t, "writes of the protocol", n.metric(requestsMetric, protocol, "WRITE", "vol0"), 1)
		same(t, "its errors", n.metric(errorsMetric, protocol), 2)
		same(t, "bytes read", n.metric(bytesMetric, "vol0", "read")-read, 127)
		same(t, "bytes written", n.metric(bytesMetric, "vol0", "write")-written, 3500)
	})
}

func TestNLMIsCountedOverTCPAndUDP(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	a, b := n.lockHost(file), n.lockHost(file).overUDP()
	n.watch()
	a.lock(nlmOK, wholeFile)
	b.lock(nlmDenied, wholeFile)
	b.sees(wholeFile, wholeFile)
	a.unlock(wholeFile)
	a.file.Data = make([]byte, 40)
	a.lock(nlm.NLM4_STALE_FH, wholeFile)
	r := n.watch()
	same(t, "operations", operationsOf(r), "LOCK=3!1 TEST=1 UNLOCK=1")
	same(t, "clients", fmt.Sprint(r.Clients[0].Key, r.Clients[0].Calls, r.Clients[1].Key, r.Clients[1].Calls), fmt.Sprint(a.address, 3, b.address, 2))
	same(t, "calls to vol0", n.metric(requestsMetric, "nlm", "vol0"), 4)
}

func TestAParkedCallIsSeenAndItsWaitCounts(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o644)
	inode := c.stat(file).Fileid
	n.watch()
	n.cut.Store(true)
	c.send(c.nfsMessage(&v3.Getattr3args{Object: file}))
	r := n.watch()
	for deadline := time.Now().Add(patience); len(r.Stuck) == 0; r = n.watch() {
		if time.Sleep(20 * time.Millisecond); time.Now().After(deadline) {
			t.Fatal("no call is stuck")
		}
	}
	n.cut.Store(false)
	stuck := r.Stuck[0]
	same(t, "the stuck call", fmt.Sprint(stuck.Operation, stuck.Client, stuck.File.ID.Inode), fmt.Sprint("nfs3 GETATTR 127.0.0.1 ", inode))
	c.receive()
	if r = n.watch(); r.Total.Calls != 1 || r.Total.Time < stuck.Age || r.Total.InFlight != 0 {
		t.Errorf("after waiting for %v: %+v", stuck.Age, r.Total)
	}
}
