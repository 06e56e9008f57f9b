package node

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

const askProgress cf.Method[vldb.JobID, int] = "job.progress"

func (c cluster) JobProgress(ctx context.Context, node cf.NodeID, job vldb.JobID) (int, error) {
	return askProgress.Ask(ctx, c.control, node, reportTimeout, job)
}

func (n *Node) answerInquiries() {
	askProgress.Handle(n.control, func(_ context.Context, _ cf.NodeID, job vldb.JobID) (int, error) {
		return n.Admin.VOD.Progress(job), nil
	})
}
