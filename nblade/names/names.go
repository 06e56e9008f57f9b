// Package names is an N-blade's view of the name services: users, groups and hosts.
//
// It tells "there is no such name" from "the service does not answer", and never takes the second for
// the first: a decision that rests on a missing answer could grant what the answer would have refused.
// No answer is used once it is older than the TTL. One that is in use is renewed in the background
// from half that age, so a busy caller never waits. Nothing here outlives the process.
package names

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// DefaultTTL is how long an answer is used unless Config says otherwise.
const DefaultTTL = 5 * time.Minute

// Besides these, a lookup with NoWait fails with cf.ErrWouldBlock if its answer is not at hand. It has then been asked for.
var (
	ErrUnknown       = errors.New("there is no such name")
	ErrTooManyGroups = errors.New("the user is in more groups than a request can carry")
	// ErrGone is an ErrUnknown that must not take a user's groups away: it may be an outage.
	ErrGone = fmt.Errorf("%w any more: the user was deleted, or getent cannot reach its server", ErrUnknown)
	// ErrDown is wrapped with its cause. The same lookup may succeed later.
	ErrDown = errors.New("the name service does not answer")
)

// Asker is for whom an account is looked up. The zero value is the server itself, and waits.
type Asker struct {
	Client netip.Addr
	NoWait bool
}

// Config says where names come from. The zero value uses the machine's own services.
type Config struct {
	// Passwd and Group are files in the formats of passwd(5) and group(5). Give both or neither.
	Passwd, Group string
	// Witness is a user whom getent finds only while it reaches the directory server.
	Witness  string
	Resolver Resolver
	TTL      time.Duration
	Log      *slog.Logger // clients can make the directory write to it
}

// Directory answers from bounded caches. Callers must not change what it returns.
type Directory struct {
	accounts     accounts
	usersByName  *cache[string, User]
	usersByID    *cache[uint32, User]
	groupsByName *cache[string, Group]
	groupsByID   *cache[uint32, Group]
	memberships  *cache[uint32, []uint32]
	addresses    *cache[string, []netip.Addr]
	hostNames    *cache[netip.Addr, []string]
	matches      atomic.Pointer[matches]

	lookups *prometheus.CounterVec
}

// New returns an empty directory. It needs no closing: each lookup ends by itself.
func New(config Config) *Directory {
	d := &Directory{lookups: prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sheaf_directory_lookups_total",
		Help: "Questions that were put to a name service, because no cached answer would do.",
	}, []string{"service", "result"})}
	ttl, log := cmp.Or(config.TTL, DefaultTTL), cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	d.cacheAccounts(newService("accounts", ttl, maxAccountLookups, d.lookups, log), accountsOf(config))
	resolver := config.Resolver
	if resolver == nil {
		resolver = systemResolver()
	}
	d.cacheHosts(newService("hosts", ttl, maxHostLookups, d.lookups, log), resolver)
	d.matches.Store(new(matches))
	return d
}

// Collector returns the directory's metrics.
func (d *Directory) Collector() prometheus.Collector { return d.lookups }

// Flush forgets every answer, and returns how many there were.
func (d *Directory) Flush() int {
	if w, ok := d.accounts.(*wary); ok {
		w.flush()
	}
	n := d.usersByName.flush() + d.usersByID.flush() + d.groupsByName.flush() + d.groupsByID.flush() +
		d.memberships.flush() + d.addresses.flush() + d.hostNames.flush()
	d.matches.Store(new(matches)) // last, so that nothing in it comes from an old answer
	return n
}
