package api

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// guarded is a Gate with an administrator's token, and a read-only one that lasts an hour.
type guarded struct {
	*Gate
	admin, reader access.Token
	log           bytes.Buffer

	known   atomic.Pointer[vldb.Map]
	revoked chan struct{}
	cutOff  atomic.Bool
}

func newToken() access.Token { return access.NewToken(new(x509.Certificate)) }

func guard(next http.Handler) *guarded {
	g := &guarded{admin: newToken(), reader: newToken(), revoked: make(chan struct{})}
	g.known.Store(&vldb.Map{Credentials: []*vldb.Credential{
		{Kind: vldb.APIToken, Name: "alice", Rights: vldb.Admin, Verifier: g.admin.Verifier()},
		{Kind: vldb.APIToken, Name: "bob", Rights: vldb.Observer, Verifier: g.reader.Verifier(), Expires: cf.Time(time.Now().Add(time.Hour).UnixNano())},
	}})
	g.Gate = &Gate{
		Next: next, DB: g, Current: func() bool { return !g.cutOff.Load() }, Now: time.Now,
		Logins: access.NewThrottle(time.Now, slog.New(slog.NewTextHandler(&g.log, nil)), prometheus.NewRegistry()),
	}
	return g
}

func guardCommands() *guarded {
	s := service(func(*vldb.Map, reports) {})
	return guard(Handler(func() *admin.Service { return s }))
}

func (g *guarded) Map() *vldb.Map           { return g.known.Load() }
func (g *guarded) Changed() <-chan struct{} { return g.revoked }

func (g *guarded) revokeAll() {
	g.known.Store(new(vldb.Map))
	close(g.revoked)
}

func (g *guarded) post(ctx context.Context, path string, token access.Token) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, path, nil)
	if token != "" {
		r.Header.Set("Authorization", "bearer "+string(token))
	}
	g.ServeHTTP(w, r)
	return w
}

func wantAnswer(t *testing.T, w *httptest.ResponseRecorder, status int, text string) {
	t.Helper()
	if w.Code != status || !strings.Contains(w.Body.String(), text) {
		t.Errorf("got %d %.300s, want %d and %q", w.Code, w.Body, status, text)
	}
}

func TestNothingAnswersWithoutAToken(t *testing.T) {
	g, unknown := guardCommands(), newToken()
	paths := []string{documentPath, "/v1/nothing"}
	for _, c := range admin.Commands {
		paths = append(paths, pathOf(c))
	}
	for _, path := range paths {
		wantAnswer(t, g.post(t.Context(), path, ""), 401, "this needs a token")
		wantAnswer(t, g.post(t.Context(), path, unknown), 401, "not one of this cluster")
		wantAnswer(t, g.post(t.Context(), path, g.admin[:70]), 401, "not a token")
	}
	wantAnswer(t, g.post(t.Context(), "/v1/token/whoami", g.admin), 200, `{"name":"alice","role":"admin","via":"https","from":"192.0.2.1"`)
	if log := g.log.String(); !strings.Contains(log, "refused a login") || access.Resembles(log) {
		t.Errorf("the log is %s", log)
	}
	w := httptest.NewRecorder()
	g.Next.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/v1/volume/list", nil))
	wantAnswer(t, w, 403, "not allowed")
}

func TestAReadOnlyTokenChangesNothingAndSeesNoFiles(t *testing.T) {
	g := guardCommands()
	withheld := []string{"snapshot diff", "volume check", "token list"}
	// A command that forgot its Effect would read as harmless.
	looking := []string{"list", "report", "show", "watch", "status", "whoami", "host", "top", "names", "export"}
	for path, c := range commandAt {
		_, download := c.NewResult().(admin.Download)
		if c.Effect == admin.Changes || c.Privileged || download || slices.Contains(withheld, c.Name) {
			wantAnswer(t, g.post(t.Context(), path, g.reader), 403, "`"+c.Name+"` needs the admin role, and bob is read-only")
		} else if verb := c.Name[strings.LastIndex(c.Name, " ")+1:]; !slices.Contains(looking, verb) {
			t.Errorf("%q is open to the read-only role, and its verb is not one that only looks", c.Name)
		}
	}
	wantAnswer(t, g.post(t.Context(), "/v1/export/list", g.reader), 200, `"volume":"v"`)
}

func TestGuessingIsSlowedDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := guardCommands()
		for range access.MaxFailures {
			wantAnswer(t, g.post(t.Context(), "/v1/token/whoami", newToken()), 401, "unauthenticated")
		}
		w := g.post(t.Context(), "/v1/token/whoami", g.admin)
		if wantAnswer(t, w, 429, "try again in 6 s"); w.Header().Get("Retry-After") != "6" {
			t.Errorf("the header is %v", w.Header())
		}
		time.Sleep(access.FailureDecay)
		wantAnswer(t, g.post(t.Context(), "/v1/token/whoami", g.admin), 200, "alice")
	})
}

func TestWithoutAQuorumTokensOnlyShowWhatIsWrong(t *testing.T) {
	g := guard(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "let in") }))
	g.cutOff.Store(true)
	for path, c := range commandAt {
		if w := g.post(t.Context(), path, g.admin); slices.Contains([]string{"cluster status", "token whoami", "event list", "event watch", "audit list"}, c.Name) {
			wantAnswer(t, w, 200, "let in")
		} else {
			wantAnswer(t, w, 503, "no quorum")
		}
	}
}

// endless stands for a stream. It answers with why it was ended.
var endless = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	<-r.Context().Done()
	fmt.Fprint(w, shutOut(r.Context()))
})

func TestARequestEndsWithItsToken(t *testing.T) {
	const calm = 10*time.Minute + recheckEvery/2
	for _, test := range []struct {
		act   func(*guarded)
		after time.Duration
		want  string
	}{
		{(*guarded).revokeAll, calm, "revoked"},
		{func(g *guarded) { g.cutOff.Store(true) }, calm + recheckEvery/2, "no quorum"},
		{func(*guarded) {}, time.Hour, "token bob expired at 2000-01-01T01:00:00Z"},
	} {
		synctest.Test(t, func(t *testing.T) {
			g, began := guard(endless), time.Now()
			time.AfterFunc(calm, func() { test.act(g) })
			wantAnswer(t, g.post(t.Context(), "/v1/top", g.reader), 200, test.want)
			if took := time.Since(began); took != test.after {
				t.Errorf("%s: it ran for %v, not %v", test.want, took, test.after)
			}
			if w := g.post(t.Context(), "/v1/top", g.reader); w.Code == 200 || !strings.Contains(w.Body.String(), test.want) {
				t.Errorf("%s: the next request got %d %s", test.want, w.Code, w.Body)
			}
		})
	}
}

func TestOneTokenCannotTakeAllOfANode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := guard(endless)
		ctx, cancel := context.WithCancel(t.Context())
		for range maxRunning {
			go func() { wantAnswer(t, g.post(ctx, "/v1/top", g.reader), 200, "") }()
		}
		synctest.Wait()
		wantAnswer(t, g.post(ctx, "/v1/top", g.reader), 429, "64 requests running")
		go func() { wantAnswer(t, g.post(ctx, "/v1/top", g.admin), 200, "") }()
		synctest.Wait()
		cancel()
		if synctest.Wait(); len(g.running) != 0 {
			t.Errorf("it still counts %v", g.running)
		}
	})
}
