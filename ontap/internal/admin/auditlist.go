package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

var auditCommands = []*Command{
	{
		Name: "audit list", Summary: "List who has changed what, or has tried to, oldest first", Example: "--since 7d --command volume",
		Timeout: readTimeout, Early: true, action: does((*Service).listChanges),
	},
}

type auditRequest struct {
	Since   *value.Since  `json:"since,omitempty" value:"WHEN" help:"only from a date on, or in a time such as 2h or 7d"`
	Who     string        `json:"who,omitempty" value:"NAME" help:"only those of a token, a key or a user"`
	Command string        `json:"command,omitempty" value:"WORDS" help:"only a command, or all of a noun"`
	Result  string        `json:"result,omitempty" value:"RESULT" complete:"done|failed|refused|begun" help:"only those that are done, failed, refused or begun"`
	Limit   *value.Number `json:"limit,omitempty" value:"N" help:"the newest so many (default 100)"`
}

type changeList []logbook.Change

func (s *Service) listChanges(ctx context.Context, r *auditRequest) (*changeList, error) {
	result, err := oneOf("result", r.Result, logbook.Results)
	if err != nil {
		return nil, err
	}
	s.Logbook.Fetch(ctx)
	since, list := r.Since.Before(time.Now()), changeList{}
	for _, c := range withoutAnswered(s.Logbook.Changes()) {
		noun, _, _ := strings.Cut(c.Command, " ")
		if !c.Time.Before(since) && matches(r.Who, c.Who) && matches(result, c.Result) && (matches(r.Command, c.Command) || r.Command == noun) {
			list = append(list, *c)
		}
	}
	return new(changeList(newest(list, r.Limit, usualListed))), nil
}

// answerTime is how long after a question the same command with --yes counts as its answer.
const answerTime = 10 * time.Minute

// withoutAnswered leaves out each question that its caller went on to confirm, so that one act has one row.
func withoutAnswered(changes []*logbook.Change) []*logbook.Change {
	type act struct{ who, via, command, arguments string }
	asked, answered := map[act]*logbook.Change{}, map[*logbook.Change]bool{}
	for _, c := range changes {
		words := strings.Split(c.Arguments, " ")
		others := slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word == "--yes" })
		a := act{c.Who, c.Via, c.Command, strings.Join(others, " ")}
		switch question := asked[a]; {
		case c.Result == logbook.Refused && c.Error == notConfirmed:
			asked[a] = c
		case question != nil && len(others) < len(words):
			answered[question] = c.Time.Sub(question.Time) <= answerTime
			delete(asked, a)
		}
	}
	return slices.DeleteFunc(changes, func(c *logbook.Change) bool { return answered[c] })
}

func (l *changeList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no such records.")
		return
	}
	rows := [][]any{{"TIME", "NODE", "WHO", "VIA", "FROM", "RESULT", "COMMAND"}}
	for _, c := range *l {
		command := strings.TrimSpace(c.Command + " " + c.Arguments)
		if reason, _, _ := strings.Cut(c.Error, "\n"); reason != "" {
			command += "  # " + reason
		}
		rows = append(rows, []any{formatTime(c.Time), c.Node, c.Who, c.Via, cmp.Or(c.From, "-"), c.Result, command})
	}
	printTable(w, rows)
}
