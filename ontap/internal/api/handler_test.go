package api

import (
	"errors"
	"log/slog"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// fixedMap refuses every change.
type fixedMap struct{ vldb.Source }

func (fixedMap) Commit(vldb.Command) (*vldb.Map, error) {
	return nil, errors.New("a change got through")
}

func service(state vldb.VolumeState, c admin.Condition) *admin.Service {
	m := &vldb.Map{Volumes: []*vldb.Volume{{ID: 1, Name: "v", State: state, Members: []vldb.Member{{ID: 5}}}}}
	return &admin.Service{DB: fixedMap{m}, Log: slog.New(slog.DiscardHandler), Host: admin.Host{Condition: func() admin.Condition { return c }}}
}

func call(s *admin.Service, request, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(request, " ")
	w := httptest.NewRecorder()
	Handler(s).ServeHTTP(w, httptest.NewRequest(method, path, strings.NewReader(body)))
	return w
}

func TestBadRequests(t *testing.T) {
	for _, test := range []struct {
		request, body string
		status        int
		cause         string
	}{
		{"POST /v2/volume/list", "", 404, "no command"},
		{"POST /v1/config/check", `{"file":"a.yaml"}`, 404, "no command"},
		{"GET /v1/volume/delete", `{"volume":"v","yes":true}`, 400, "POST"},
		{"GET /v1/export/list?volume=v", "", 400, "not in the URL"},
		{"POST /v1/volume/create", `{"name":"a","encrypt":true}`, 400, "unknown field"},
		{"POST /v1/volume/create", `{"name":"a"} {}`, 400, "follows"},
		{"POST /v1/volume/create", `{"name":`, 400, "malformed"},
		{"POST /v1/volume/create", `{"name":"` + strings.Repeat("a", maxRequest) + `"}`, 400, "too large"},
		{"POST /v1/volume/create", `{"name":"a","size":"1,5T"}`, 400, "comma"},
		{"POST /v1/volume/create", `{"name":"a","clients":[]}`, 400, "no client"},
		{"POST /v1/volume/resize", `{"volume":"v"}`, 400, "not 0 B"},
		{"POST /v1/export/remove", `{"volume":"v","rule":-1}`, 404, "no rule -1"},
		{"POST /v1/volume/show", `{"volume":"w"}`, 404, "no volume"},
	} {
		w := call(service(vldb.Online, admin.Condition{}), test.request, test.body)
		if w.Code != test.status || !strings.Contains(w.Body.String(), test.cause) {
			t.Errorf("%s: got %d %s, want %d and %q", test.request, w.Code, w.Body, test.status, test.cause)
		}
	}
}

func TestStatusIsHealthyOnlyIfAllIsWell(t *testing.T) {
	fault, serving := errors.New("it broke"), map[cf.MemberID]error{5: nil}
	for want, s := range map[string]*admin.Service{
		`"healthy":true`:           service(vldb.Online, admin.Condition{Members: serving}),
		"out of service: it broke": service(vldb.Online, admin.Condition{Members: serving, DiskFault: fault}),
		"takes no changes":         service(vldb.Online, admin.Condition{Members: serving, DatabaseFault: fault}),
		"v has stopped":            service(vldb.Online, admin.Condition{Members: map[cf.MemberID]error{5: fault}}),
		"v is missing":             service(vldb.Online, admin.Condition{}),
		"v is still deleting":      service(vldb.Deleting, admin.Condition{Members: serving}),
	} {
		got := call(s, "GET /v1/cluster/status", "").Body.String()
		if failed := s.Status().Failure() != nil; !strings.Contains(got, want) || failed == (want == `"healthy":true`) {
			t.Errorf("got %s with failure %t, want %s", got, failed, want)
		}
	}
}

func TestManualHasEveryCommandAndFlag(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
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
