package api

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// maxRunning bounds the requests of one token that a node works on at once.
	maxRunning = 64
	// recheckEvery is how soon a running request notices the end of its token's time, or of the quorum.
	recheckEvery = time.Second
)

// Credentials is a node's copy of the VLDB.
type Credentials interface {
	vldb.Source
	// Changed returns a channel that is closed once the present map may be outdated.
	Changed() <-chan struct{}
}

// Gate lets requests with a good token through, for as long as it stays good.
type Gate struct {
	Next    http.Handler
	DB      Credentials
	Current func() bool // whether DB has heard from a leader lately
	Logins  *access.Throttle
	Now     func() time.Time

	mu      sync.Mutex
	running map[string]int // by the token's name
}

var (
	errNoToken = &Error{Unauthenticated, "this needs a token, in the header `Authorization: Bearer TOKEN`: `sheaf token create NAME` on a node makes one"}
	errUnknown = &Error{Unauthenticated, "this token was revoked, or is not one of this cluster: `sheaf token create NAME` on a node makes another"}
	errNoWord  = &Error{Unavailable, "this node has no quorum, so it cannot tell whether a token was revoked: " +
		"`cluster status` still answers and says why; for the rest, ask another node, or run `sheaf` on this one"}
)

func (g *Gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // it is that of a TCP connection
	credential, err := g.logIn(w, r, from.Addr())
	if err == nil {
		err = g.check(credential.Verifier, r)
	}
	if err != nil {
		refuse(w, err)
		return
	}
	defer g.count(credential.Name, -1)
	if g.count(credential.Name, +1) > maxRunning {
		w.Header().Set("Retry-After", "1")
		refuse(w, &Error{Throttled, fmt.Sprintf("token %s has %d requests running on this node: wait for one, or end a stream", credential.Name, maxRunning)})
		return
	}
	ctx, end := context.WithCancelCause(r.Context())
	var watching sync.WaitGroup
	defer watching.Wait()
	defer end(nil)
	watching.Go(func() { end(g.watch(ctx, credential.Verifier, r)) })
	caller := admin.Caller{Name: credential.Name, Role: credential.Rights, Via: admin.ByHTTPS, From: from.Addr().Unmap().String()}
	paced := pace(w)
	defer paced.finish()
	g.Next.ServeHTTP(paced, r.WithContext(admin.WithCaller(ctx, caller)))
}

// logIn returns the credential of a request's token. To send none is no guess.
func (g *Gate) logIn(w http.ResponseWriter, r *http.Request, from netip.Addr) (*vldb.Credential, error) {
	const via = string(admin.ByHTTPS)
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return nil, errNoToken
	}
	if wait := g.Logins.Wait(via, from); wait > 0 {
		seconds := int(math.Ceil(wait.Seconds()))
		w.Header().Set("Retry-After", strconv.Itoa(seconds))
		return nil, &Error{Throttled, fmt.Sprintf("too many logins from your address have failed: try again in %d s", seconds)}
	}
	token, err := access.ParseToken(text)
	if err != nil {
		g.Logins.Refuse(via, from, []byte(text), "not a token")
		return nil, &Error{Unauthenticated, err.Error()}
	}
	credential, err := g.find(token.Verifier())
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), ": ")
		g.Logins.Refuse(via, from, []byte(text), cause)
		return nil, err
	}
	g.Logins.Accept(via)
	return credential, nil
}

func (g *Gate) find(verifier []byte) (*vldb.Credential, error) {
	c := g.DB.Map().CredentialWith(vldb.APIToken, verifier)
	switch {
	case c == nil:
		return nil, errUnknown
	case c.Expired(cf.Time(g.Now().UnixNano())):
		return nil, &Error{Unauthenticated, fmt.Sprintf("token %s expired at %s: `sheaf token create NAME` on a node makes another",
			c.Name, time.Unix(0, int64(c.Expires)).UTC().Format(time.RFC3339))}
	}
	return c, nil
}

// check returns why a request may not begin, or go on.
func (g *Gate) check(verifier []byte, r *http.Request) error {
	if _, err := g.find(verifier); err != nil {
		return err
	}
	if !commandAt[r.URL.Path].AnswersCutOff() && !g.Current() {
		return errNoWord
	}
	return nil
}

// watch returns when check fails, or ctx ends.
func (g *Gate) watch(ctx context.Context, verifier []byte, r *http.Request) error {
	ticker := time.NewTicker(recheckEvery)
	defer ticker.Stop()
	for {
		changed := g.DB.Changed()
		if err := g.check(verifier, r); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
	}
}

func (g *Gate) count(name string, delta int) int {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running == nil {
		g.running = map[string]int{}
	}
	if g.running[name] += delta; g.running[name] == 0 {
		delete(g.running, name)
	}
	return g.running[name]
}

// shutOut returns the reason if the Gate or ErrStopping has ended a request, and otherwise nil.
func shutOut(ctx context.Context) error {
	if reason, ok := errors.AsType[*Error](context.Cause(ctx)); ok {
		return reason
	}
	return nil
}
