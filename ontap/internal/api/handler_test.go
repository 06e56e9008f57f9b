package api

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// fixedMap refuses every change.
type fixedMap struct{ vldb.Source }

func (fixedMap) Commit(vldb.Command) (*vldb.Map, error) {
	return nil, errors.New("a change got through")
}

// threeNodes answers with fixed reports.
type threeNodes struct {
	admin.Cluster
	reports map[cf.NodeID]*admin.Report
}

func (c threeNodes) Report(_ context.Context, node cf.NodeID) (admin.Report, error) {
	if !c.Up(node) {
		return admin.Report{}, cf.ErrUnavailable
	}
	return *c.reports[node], nil
}

func (c threeNodes) Up(node cf.NodeID) bool   { return c.reports[node] != nil }
func (threeNodes) Absence(cf.NodeID) string   { return "it is silent" }
func (threeNodes) Current() bool              { return true }
func (threeNodes) NoQuorum() string           { return "too few" }
func (threeNodes) Gossip() map[string]string  { return nil }
func (threeNodes) Sync(context.Context) error { return nil }

// noBlades leaves every volume unmeasured.
type noBlades struct{}

func (noBlades) Blade(cf.NodeID) (cf.Blade, error) { return nil, cf.ErrUnavailable }

type reports = map[cf.NodeID]*admin.Report

// service is that of a cluster that is healthy until spoil has run.
func service(spoil func(*vldb.Map, reports)) *admin.Service {
	all := []cf.NodeID{1, 2, 3}
	m := &vldb.Map{Volumes: []*vldb.Volume{{ID: 1, Name: "v", State: vldb.Online, Members: []vldb.Member{{ID: 5, Copies: all}}}}}
	c := threeNodes{reports: reports{}}
	for _, id := range all {
		m.Nodes = append(m.Nodes, &vldb.Node{ID: id, Name: fmt.Sprint("n", id)})
		c.reports[id] = &admin.Report{
			Database: consensus.Status{Leader: 1, Peers: consensus.Peers{Voters: all}}, Copies: map[cf.MemberID]cf.CopyStatus{5: {Leader: 1}},
		}
	}
	c.reports[1].Database.Current, c.reports[1].Copies[5] = all, cf.CopyStatus{Leader: 1, Current: all}
	spoil(m, c.reports)
	daemon := vod.New(vod.Config{DB: fixedMap{m}, Fabric: noBlades{}})
	return &admin.Service{DB: fixedMap{m}, VOD: daemon, Cluster: c, Log: slog.New(slog.DiscardHandler), Host: admin.Host{Node: 2}}
}

func asAdmin(s *admin.Service) http.Handler {
	handler := Handler(func() *admin.Service { return s })
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handler.ServeHTTP(w, r.WithContext(admin.WithCaller(r.Context(), admin.Caller{Role: vldb.Admin})))
	})
}

func call(s *admin.Service, request, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(request, " ")
	w := httptest.NewRecorder()
	asAdmin(s).ServeHTTP(w, httptest.NewRequest(method, path, strings.NewReader(body)))
	return w
}

func TestBadRequests(t *testing.T) {
	for _, test := range []struct {
		request, body string
		status        int
		cause         string
	}{
		{"POST /v2/volume/list", "", 404, "no command"},
		{"POST /v1/config/check", `{"file":{"name":"a.yaml"}}`, 404, "no command"},
		{"GET /v1/volume/delete", `{"volume":"v","yes":true}`, 400, "POST"},
		{"GET /v1/export/list?volume=v", "", 400, "not in the URL"},
		{"POST /v1/volume/create", `{"name":"a","encrypt":true}`, 400, "unknown field"},
		{"POST /v1/volume/create", `{"name":"a"} {}`, 400, "follows"},
		{"POST /v1/volume/create", `name=a`, 400, "send one JSON object"},
		{"POST /v1/volume/create", `{"name":5}`, 400, `\"name\" cannot be this number`},
		{"POST /v1/key/add", `{"file":{"text":"` + strings.Repeat(`\u0001`, admin.MaxUpload+1) + `"}}`, 400, "the file is too large"},
		{"POST /v1/volume/create", `{"name":`, 400, "malformed"},
		{"POST /v1/volume/create", `{"name":"` + strings.Repeat("a", maxRequest) + `"}`, 400, "too large"},
		{"POST /v1/volume/create", `{"name":"a","size":"1,5T"}`, 400, "comma"},
		{"POST /v1/volume/create", `{"name":"a","clients":[]}`, 400, "no client"},
		{"POST /v1/volume/resize", `{"volume":"v"}`, 400, "not 0 B"},
		{"POST /v1/export/remove", `{"volume":"v","rule":-1}`, 404, "no rule -1"},
		{"POST /v1/volume/show", `{"volume":"w"}`, 404, "no volume"},
		{"POST /v1/node/add", `{"name":"n4","address":"nas4"}`, 400, "not an IP address"},
		{"POST /v1/node/add", `{"name":"n4","role":"head"}`, 400, "not a role"},
		{"POST /v1/node/remove", `{"name":"n4"}`, 404, "no node"},
	} {
		w := call(service(func(*vldb.Map, reports) {}), test.request, test.body)
		if w.Code != test.status || !strings.Contains(w.Body.String(), test.cause) {
			t.Errorf("%s: got %d %s, want %d and %q", test.request, w.Code, w.Body, test.status, test.cause)
		}
	}
}

func TestStatusIsHealthyOnlyIfAllIsWell(t *testing.T) {
	for want, spoil := range map[string]func(*vldb.Map, reports){
		`"healthy":true`:                 func(*vldb.Map, reports) {},
		"n3 is out of service: it broke": func(_ *vldb.Map, r reports) { r[3].DiskFault = "it broke" },
		"n3 takes no changes":            func(_ *vldb.Map, r reports) { r[3].DatabaseFault = "it broke" },
		"v has stopped on n3":            func(_ *vldb.Map, r reports) { r[3].Copies[5] = cf.CopyStatus{Fault: "it broke"} },
		"v is catching up on n3":         func(_ *vldb.Map, r reports) { r[3].Copies[5] = cf.CopyStatus{CatchingUp: true} },
		"v is behind on n3":              func(_ *vldb.Map, r reports) { r[1].Copies[5] = cf.CopyStatus{Current: []cf.NodeID{1, 2}} },
		"v has no leader":                func(_ *vldb.Map, r reports) { r[1].Copies[5] = cf.CopyStatus{} },
		"v is missing":                   func(_ *vldb.Map, r reports) { r[3].Copies = nil },
		"v is still deleting":            func(m *vldb.Map, _ reports) { m.Volumes[0].State = vldb.Deleting },
		"a node is down: it is silent":   func(_ *vldb.Map, r reports) { delete(r, 3) },
		"n3 is being removed":            func(m *vldb.Map, _ reports) { m.Nodes[2].State = vldb.Leaving },
		"takes no changes: too few":      func(_ *vldb.Map, r reports) { delete(r, 1) },
		"database on n3 is behind":       func(_ *vldb.Map, r reports) { r[1].Database.Current = []cf.NodeID{1, 2} },
		"still changing to n1, n2, n3":   func(_ *vldb.Map, r reports) { r[1].Database.Peers.Voters = []cf.NodeID{1} },
		"is not served: no room":         func(_ *vldb.Map, r reports) { r[2].Floating = []admin.FloatingStatus{{Problem: "no room"}} },
	} {
		s := service(spoil)
		got := call(s, "GET /v1/cluster/status", "").Body.String()
		if failed := s.Status(t.Context()).Failure() != nil; !strings.Contains(got, want) || failed == (want == `"healthy":true`) {
			t.Errorf("got %s with failure %t, want %s", got, failed, want)
		}
	}
}

func TestManualHasEveryCommandAndFlag(t *testing.T) {
	var manual []byte
	pages, _ := filepath.Glob("../../../docs/*.md") // the pattern is valid
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		manual = append(manual, text...)
	}
	for _, c := range admin.Commands {
		words := []string{"`" + c.Name}
		for _, p := range admin.Params(c.NewRequest()) {
			if p.Arg == "" {
				words = append(words, "--"+p.Flag)
			}
		}
		for _, word := range words {
			if !strings.Contains(string(manual), word) {
				t.Errorf("the manual lacks %s", word)
			}
		}
	}
}
