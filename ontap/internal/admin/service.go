package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade"
	directory "github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// Service runs commands on a node.
type Service struct {
	DB      vldb.Database
	VOD     *vod.Daemon
	Cluster Cluster
	Host    Host
	Log     *slog.Logger
	Logbook *logbook.Logbook
	// Directory is this node's own, for the names of users and groups.
	Directory *directory.Directory
	// Identity is nil unless the node serves HTTPS.
	Identity *access.Identity
	// NodeFile asks a node, which may be this one, for a part of a support bundle.
	NodeFile func(context.Context, cf.NodeID, NodeFile) ([]byte, error)
	// Waiting is set in the stand-in of a node that is starting, which has only DB's
	// map, Log, Logbook and NodeFile. It returns what the node waits for.
	Waiting func() string
	// Removed is set once the node knows that it is no longer part of the cluster.
	Removed atomic.Bool
	// Kerberos asks a node, which may be this one, for its keys and at most so many contexts.
	Kerberos func(ctx context.Context, node cf.NodeID, contexts int) (nblade.KerberosStatus, error)
	// TestTraps sends a trap to each receiver. It is nil on a node without an SNMP agent.
	TestTraps   func(context.Context) []TrapSent
	Directories Directories
	// AwaitExports, unless nil, returns when no N-blade can serve by older export rules or labels than this node's.
	AwaitExports func()
	// Unmeetable, unless nil, warns of the rules whose demands this node's N-blade does not offer.
	Unmeetable func([]vldb.ExportRule) []string

	quotaSurveys quotaSurveys

	changing sync.Mutex
	changes  atomic.Int32
}

// Changing reports whether a command that changes something is under way.
func (s *Service) Changing() bool { return s.changes.Load() > 0 }

// lasting is the Result of a change that the cluster goes on with by itself.
type lasting interface {
	// await returns when the work is done, or has been waited for long enough.
	await(ctx context.Context, s *Service) error
}

// Run runs a command with a request from its NewRequest. When a change returns,
// every node that is up has it.
func (s *Service) Run(ctx context.Context, caller Caller, c *Command, request any) (result Result, err error) {
	c = c.For(request)
	err = s.audited(caller, c, request, func() error {
		result, err = s.carryOut(ctx, caller, c, request)
		return err
	})
	return result, err
}

func (s *Service) carryOut(ctx context.Context, caller Caller, c *Command, request any) (Result, error) {
	if ctx = WithCaller(ctx, caller); c.Effect != Changes {
		return c.run(ctx, s, request)
	}
	result, err := s.change(ctx, c, request)
	if work, ok := result.(lasting); ok {
		err = work.await(ctx, s)
	}
	return result, err
}

// Stream is Run for a command that Streams. It ends early if send fails.
func (s *Service) Stream(ctx context.Context, caller Caller, c *Command, request any, send func(Result) error) error {
	return s.audited(caller, c, request, func() error { return c.stream(ctx, s, request, send) })
}

func (s *Service) admit(caller Caller, c *Command) error {
	if err := c.checkAllowed(caller); err != nil {
		return err
	}
	if s.Waiting != nil && !c.Early {
		return fmt.Errorf("this node does not serve yet: it is waiting for %s\ntry again when it has logged \"ready\"", s.Waiting())
	}
	return nil
}

var errNoQuorum = errors.New("the cluster has no quorum")

func (s *Service) change(ctx context.Context, c *Command, request any) (Result, error) {
	if !s.Cluster.Current() {
		return nil, fmt.Errorf("%w, so nothing was changed: %s\nstart those nodes, or see `sheaf cluster status`, and try again", errNoQuorum, s.Cluster.NoQuorum())
	}
	if err := s.Cluster.Sync(ctx); err != nil {
		return nil, err
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	s.changes.Add(1)
	defer s.changes.Add(-1)
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if s.AwaitExports != nil {
		defer func(before *vldb.Map) { // also after a failure, which may have changed some
			if exportsChanged(before, s.DB.Map()) {
				s.AwaitExports()
			}
		}(s.DB.Map())
	}
	// A change that has begun is finished, even if its caller goes away.
	result, err := c.run(context.WithoutCancel(ctx), s, request)
	if err != nil {
		return nil, err
	}
	s.Cluster.Spread()
	s.Log.Info(c.Name, "arguments", Arguments(request))
	return result, nil
}

// volume finds a volume by its name, or by its path as in a mount command.
func (s *Service) volume(name string) (*vldb.Volume, error) {
	m := s.DB.Map()
	if v := m.VolumeNamed(strings.Trim(name, "/")); v != nil {
		return v, nil
	}
	if strings.Contains(name, ",") {
		return nil, vldb.Refuse(vldb.ErrInvalid, "this command takes one volume, and %.80q is a list: run it for each", name)
	}
	names := make([]string, len(m.Volumes))
	for i, v := range m.Volumes {
		names[i] = v.Name
	}
	if meant := plain.Closest(name, names); meant != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "there is no volume %.80q (did you mean %q?)", name, meant)
	}
	return nil, vldb.Refuse(vldb.ErrNotFound, "there is no volume %.80q: `sheaf volume list` shows them all", name)
}
