package admin

import (
	"fmt"
	"io"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// Problem is something that is wrong now, and what to do about it.
type Problem struct {
	Kind     logbook.Kind     `json:"kind"`
	Severity logbook.Severity `json:"severity"`
	Subject  string           `json:"subject,omitempty"` // the name of a node or a volume, or an address
	Text     string           `json:"text"`
	Remedy   string           `json:"remedy"`
}

// maxProblems bounds Status.Problems, and Status.Warnings.
const maxProblems = 100

func (s *Status) problem(p Problem) {
	if len(s.Problems) < maxProblems {
		s.Problems = append(s.Problems, p)
	}
}

// printProblems gives a remedy once, after the last of a run of problems that share it.
func printProblems(w io.Writer, heading string, problems []Problem) {
	for i, p := range problems {
		fmt.Fprintln(w, heading, plain.Line(p.Text))
		if i+1 == len(problems) || problems[i+1].Remedy != p.Remedy {
			fmt.Fprintln(w, " Remedy:", plain.Line(p.Remedy))
		}
	}
}

// NoQuorum is the problem of a node that reaches no leader of the VLDB.
func NoQuorum(node, why string) Problem {
	return Problem{
		Kind: logbook.QuorumLost, Severity: logbook.Critical, Subject: node,
		Text:   "there is no quorum, so " + node + " serves nothing and takes no changes: " + why,
		Remedy: "start the nodes that are down, or mend the network between them; service resumes by itself",
	}
}

func remedyForLoss(node string) string {
	return fmt.Sprintf("start %s again, or mend its network; if its data is lost run `sheaf node replace %[1]s`, and to do without it `sheaf node remove %[1]s`", node)
}

func remedyForCopy(state CopyState, node string) string {
	switch state {
	case CopyDown:
		return "bring back " + node + ", whose copies then catch up by themselves"
	case CopyStopped:
		return "remove the cause, which the log of " + node + " tells more of, and restart that node"
	case CopyMissing:
		return node + " makes the copy anew if there are others; if this lasts, read its log and see that it has the right disk"
	case CopyCurrent, CopyBehind, CopyCatchingUp:
	}
	return "it catches up by itself; if this lasts, look at the network, the disk and the free space of " + node
}

func leaderless(volume string, member int, holders []string) Problem {
	return Problem{
		Kind: logbook.VolumeUnavailable, Severity: logbook.Critical, Subject: volume, Remedy: remedyForLeaderless(holders),
		Text: fmt.Sprintf("member %d of volume %s has no leader, so its files cannot be reached", member, volume),
	}
}

func remedyForLeaderless(holders []string) string {
	if len(holders) == 1 {
		return "its only copy is on " + holders[0] + ": see that this node is up and its disk works"
	}
	return fmt.Sprintf("an election takes seconds; if this lasts, see that %d of %s are up and reach each other", len(holders)/2+1, strings.Join(holders, ", "))
}
