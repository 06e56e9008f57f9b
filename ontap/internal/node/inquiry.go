package node

import (
	"context"
	"errors"
	"net/netip"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/floating"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	askProgress cf.Method[vldb.JobID, int]          = "job.progress"
	askSettings cf.Method[struct{}, *config.Config] = "node.settings"
	askFloating cf.Method[[]netip.Prefix, string]   = "floating.check"
)

func (c cluster) JobProgress(ctx context.Context, node cf.NodeID, job vldb.JobID) (int, error) {
	return askProgress.Ask(ctx, c.control, node, reportTimeout, job)
}

func (c cluster) Settings(ctx context.Context, node cf.NodeID) (*config.Config, error) {
	return askSettings.Ask(ctx, c.control, node, reportTimeout, struct{}{})
}

func (c cluster) CheckFloating(ctx context.Context, node cf.NodeID, addresses []netip.Prefix) error {
	problem, err := askFloating.Ask(ctx, c.control, node, reportTimeout, addresses)
	if problem != "" {
		return errors.New(problem)
	}
	return err
}

func (n *Node) answerInquiries() {
	askProgress.Handle(n.control, func(_ context.Context, _ cf.NodeID, job vldb.JobID) (int, error) {
		return n.Admin.VOD.Progress(job), nil
	})
	askSettings.Handle(n.control, func(context.Context, cf.NodeID, struct{}) (*config.Config, error) {
		return n.settings.Running(), nil
	})
	askFloating.Handle(n.control, func(_ context.Context, _ cf.NodeID, addresses []netip.Prefix) (string, error) {
		return textOf(floating.Check(addresses)), nil
	})
}
