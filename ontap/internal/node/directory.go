package node

import (
	"context"
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/ontap/internal/membership"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	askAccount  cf.Method[string, names.Account]         = "directory.account"
	askVerdicts cf.Method[verdictQuery, []names.Verdict] = "directory.verdicts"
	askFlush    cf.Method[struct{}, int]                 = "directory.flush"

	// directoryTimeout leaves time for a few lookups that each run out.
	directoryTimeout = 20 * time.Second
)

type verdictQuery struct {
	Volume cf.VolumeID `json:"volume"`
	Client string      `json:"client"`
}

// directories implements admin.Directories.
type directories struct{ control *cf.Control }

func (d directories) Account(ctx context.Context, node cf.NodeID, user string) (names.Account, error) {
	return askAccount.Ask(ctx, d.control, node, directoryTimeout, user)
}

func (d directories) Verdicts(ctx context.Context, node cf.NodeID, volume cf.VolumeID, client string) ([]names.Verdict, error) {
	return askVerdicts.Ask(ctx, d.control, node, directoryTimeout, verdictQuery{volume, client})
}

func (d directories) Flush(ctx context.Context, node cf.NodeID) (int, error) {
	return askFlush.Ask(ctx, d.control, node, reportTimeout, struct{}{})
}

func (n *Node) serveDirectory() {
	n.Admin.Directories, n.Admin.AwaitExports = directories{n.control}, n.awaitExports
	if n.nblade == nil {
		config, _ := n.settings.Directory.Names() // only commands ask here, and they say if a file cannot be read
		n.Admin.Directory = names.New(config)
		return
	}
	directory := n.nblade.Names()
	n.Admin.Directory, n.Admin.Unmeetable = directory, n.settings.Unmeetable
	askAccount.Handle(n.control, func(_ context.Context, _ cf.NodeID, user string) (names.Account, error) {
		return directory.Account(user)
	})
	askVerdicts.Handle(n.control, func(_ context.Context, _ cf.NodeID, q verdictQuery) ([]names.Verdict, error) {
		v := n.db.Map().Volume(q.Volume)
		if v == nil {
			return nil, errors.New("this node does not know the volume")
		}
		return directory.Verdicts(v.Exports, q.Client)
	})
	askFlush.Handle(n.control, func(context.Context, cf.NodeID, struct{}) (int, error) { return directory.Flush(), nil })
}

// awaitExports returns when no N-blade can serve by an older map than this node's. One that does not
// confirm that is either dead or cut off, and after MaxStaleness without a leader it serves nothing.
func (n *Node) awaitExports() {
	n.db.Insist(membership.MaxStaleness, func(node *vldb.Node) bool { return node.Role.HasNBlade() })
}
