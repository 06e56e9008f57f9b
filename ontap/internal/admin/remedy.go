package admin

import (
	"errors"
	"fmt"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

var remedies = map[vldb.JobCause]string{
	vldb.AggregateFull: "delete snapshots or files, and try again: `sheaf cluster status` shows each node's free space",
	vldb.VolumeFull:    "delete files or use `sheaf volume resize`, and try again",
	vldb.NodeDown:      "bring back the nodes that are down, and try again: `sheaf cluster status` names them",
}

// outcome adds the remedy to a job's failure.
func outcome(j *vldb.Job) error {
	err := vod.Outcome(j)
	if remedy := remedies[j.Cause]; remedy != "" {
		return fmt.Errorf("%w\n%s", err, remedy)
	}
	return err
}

// withRemedy adds the next step to an outage that any command may meet, unless the error names a command already.
func withRemedy(err error) error {
	if errors.Is(err, cf.ErrUnavailable) && !strings.Contains(err.Error(), "`sheaf ") {
		return fmt.Errorf("%w\n`sheaf cluster status` shows which nodes are missing: try again when they are back", err)
	}
	return err
}
