package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func topMap() *vldb.Map {
	return &vldb.Map{Volumes: []*vldb.Volume{{
		ID: 1, Name: "home", Members: []vldb.Member{{ID: cf.MemberOf(1, 0)}}, Allotments: []vldb.Allotment{{Members: []int{0}}},
		Snapshots: []*vldb.Snapshot{{ID: 4, Name: "monday"}},
	}}}
}

func topFile(inode uint64) meter.File { return meter.File{Volume: 1, ID: cf.FileID{Inode: inode}} }

// reportOf is one client's reads of one file, each of 4 KiB and of the same time.
func reportOf(span time.Duration, client string, inode, calls uint64, each time.Duration) *meter.Report {
	c := meter.Counts{Calls: calls, Read: calls * 4096, Time: each * time.Duration(calls)}
	return &meter.Report{
		Span: span, Total: c,
		Operations: []meter.Row[meter.Operation]{{Key: meter.Operation{Protocol: "nfs3", Name: "READ"}, Counts: c}},
		Volumes:    []meter.Row[cf.VolumeID]{{Key: 1, Counts: c}},
		Clients:    []meter.Row[netip.Addr]{{Key: netip.MustParseAddr(client), Counts: c}},
		Files:      []meter.Row[meter.File]{{Key: topFile(inode), Counts: c}},
	}
}

func frameOf(order meter.Order, paths map[meter.File]value.Path, answers ...meterAnswer) *topFrame {
	return sumUp(answers).frame(topMap(), order, maxTopRows, func([]meter.File) map[meter.File]value.Path { return paths })
}

func TestTopAddsRatesAndNamesWhatIsMissing(t *testing.T) {
	slow := reportOf(4*time.Second, "10.0.0.2", 8, 2, 1001*time.Millisecond) // it has missed some frames
	slow.Stuck = []meter.StuckCall{{Client: slow.Clients[0].Key, Operation: slow.Operations[0].Key, File: topFile(7), Age: 2 * time.Second}}
	answers := []meterAnswer{
		{node: "n1", report: reportOf(time.Second, "10.0.0.1", 7, 600, time.Millisecond)},
		{node: "n2", report: reportOf(time.Second, "10.0.0.1", 7, 398, time.Millisecond)},
		{node: "n3", report: slow},
		{node: "n4", err: errors.New("it is down")},
		{node: "n5", report: new(meter.Report)},
	}
	var got strings.Builder
	frameOf(meter.ByLatency, map[meter.File]value.Path{topFile(7): "/db/main"}, answers...).Print(&got)
	want := `00:00:00 UTC  all volumes, all clients, over 1.0 s, by latency
Note: n4 is left out: it is down.
Note: n5 is left out: it has only now begun to count.
Stuck for 2.0 s: nfs3 READ from 10.0.0.2 at n3 on home:/db/main

  OPS/s   READ/s  WRITE/s ERR/s    MEAN     P99 BUSY
    998  3.9 MiB        -     -  3.0 ms       -    -  total
                                                      VOLUMES
    998  3.9 MiB        -     -  3.0 ms       -    -  home
                                                      CLIENTS
    0.5  2.0 KiB        -     -   1.0 s       -    -  10.0.0.2
    998  3.9 MiB        -     -  1.0 ms       -    -  10.0.0.1
                                                      OPERATIONS
    998  3.9 MiB        -     -  3.0 ms       -    -  nfs3 READ
                                                      FILES
    0.5  2.0 KiB        -     -   1.0 s       -    -  home:(inode 8)
    998  3.9 MiB        -     -  1.0 ms       -    -  home:/db/main
                                                      NODES
    0.5  2.0 KiB        -     -   1.0 s       -    -  n3
    600  2.3 MiB        -     -  1.0 ms       -    -  n1
    398  1.6 MiB        -     -  1.0 ms       -    -  n2
`
	if diff := cmp.Diff(want, got.String()); diff != "" {
		t.Error(diff)
	}
	f := frameOf(meter.ByCalls, nil, answers...)
	if got := fmt.Sprint(f.Total.Ops, f.SilentNodes, f.Clients[0].Name); got != "998.5 [n4 n5]10.0.0.1" {
		t.Errorf("by ops: %s", got)
	}
}

func TestTopFitsTheScreenWhateverFilesAreCalled(t *testing.T) {
	hostile := []value.Path{"/a\x1b[2J\nStuck for ever", "/\xff\u202e\t", value.Path("/" + strings.Repeat("long/", 800) + "end")}
	paths := map[meter.File]value.Path{}
	var answers []meterAnswer
	for i := range 30 {
		paths[topFile(uint64(i+2))] = hostile[i%len(hostile)]
		answers = append(answers, meterAnswer{node: fmt.Sprint("n", i), report: reportOf(time.Second, fmt.Sprint("10.0.0.", i), uint64(i+2), uint64(100-i), time.Millisecond)})
	}
	f := frameOf(meter.ByCalls, paths, answers...)
	for lines := 4; lines < 120; lines++ {
		var drawn strings.Builder
		f.Draw(&drawn, 80, lines)
		text := drawn.String()
		if strings.Count(text, "\n") > lines || plain.Text(text) != text || strings.Contains(text, "\nStuck") {
			t.Fatalf("on %d lines:\n%s", lines, text)
		}
		if lines >= 14 && strings.Count(text, strings.Repeat(" ", topNumberWidth)) != 5 || lines >= 40 && !strings.Contains(text, "home:…g/long/long/long/end\n") {
			t.Fatalf("something is missing on %d lines:\n%s", lines, text)
		}
	}
	var carried topFrame
	encoded, err := json.Marshal(f)
	if err = errors.Join(err, json.Unmarshal(encoded, &carried)); err != nil || carried.Files[1].Path != hostile[1] || carried.Files[1].Name != `"/\xff\u202e\t"` {
		t.Errorf("as JSON: %v %+v", err, carried.Files[:2])
	}
}

func TestTopKeepsTheEndOfAWidePath(t *testing.T) {
	row := topRow{Volume: "v", Inode: 1, Name: "/写真/二〇二六年/夏休み/海.jpg"}
	if got, want := row.label(17), "v:…/夏休み/海.jpg"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTopWaitsLittleForPaths(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int32
		delay, name, failure := 3*pathPatience, "/old", error(nil)
		c := newPathCache(new(Service))
		c.ask = func(_ context.Context, _ *vldb.Volume, _ cf.SnapshotID, _ []cf.FileID) ([][]byte, error) {
			asked.Add(1)
			time.Sleep(delay)
			if failure != nil {
				return [][]byte{nil}, failure
			}
			return [][]byte{[]byte(name)}, nil
		}
		expect := func(file meter.File, path value.Path, questions int32) {
			t.Helper()
			began := time.Now()
			got := c.find(t.Context(), topMap(), []meter.File{file, {}})[file]
			synctest.Wait()
			c.mu.Lock() // a late answer is still to come
			defer c.mu.Unlock()
			if got != path || asked.Load() != questions || time.Since(began) > pathPatience || len(c.known) > 1 {
				t.Errorf("got %q after %d questions and %v, want %q after %d; %d are kept", got, asked.Load(), time.Since(began), path, questions, len(c.known))
			}
		}
		file := topFile(7)
		expect(file, "", 1)
		expect(file, "", 1) // that question is still open
		time.Sleep(delay)
		synctest.Wait()
		delay, name = 0, "/new"
		expect(file, "/old", 1)
		time.Sleep(pathLife)
		failure = cf.ErrUnavailable
		expect(file, "/old", 2)
		failure = nil
		expect(file, "/new", 3)
		file.Snapshot = 4
		expect(file, "/.snapshot/monday/new", 4)
	})
}
