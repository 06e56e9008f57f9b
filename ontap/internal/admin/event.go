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
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var eventCommands = []*Command{
	{
		Name: "event list", Summary: "List what has happened, oldest first", Example: "--since 2d --severity warning",
		Timeout: readTimeout, Early: true, action: does((*Service).listEvents),
	},
	{
		Name: "event watch", Summary: "List the last events, and then each new one until interrupted", Example: "--severity critical",
		Early: true, action: streams((*Service).watchEvents),
	},
}

// How many records are shown unless a limit is given.
const (
	usualListed  = 100
	usualWatched = 10
)

type eventsRequest struct {
	Since    *value.Since  `json:"since,omitempty" value:"WHEN" help:"only from a date on, or in a time such as 2h or 7d"`
	Severity string        `json:"severity,omitempty" value:"LEVEL" complete:"info|warning|critical" help:"only those at least this bad, and their ends: info, warning or critical"`
	Kind     string        `json:"kind,omitempty" value:"KIND" complete:"event-kind" help:"only those of a kind, such as node_lost"`
	Subject  string        `json:"subject,omitempty" value:"NAME" help:"only those about a node, a volume, an address or a job"`
	Limit    *value.Number `json:"limit,omitempty" value:"N" help:"the newest so many (default 100; watch begins with 10)"`
}

// eventFilter picks from events that it is given in order.
type eventFilter struct {
	since    time.Time
	severity logbook.Severity
	kind     logbook.Kind
	subject  string
	shown    map[logbook.Topic]bool // the conditions whose beginning was bad enough
}

func (r *eventsRequest) filter() (*eventFilter, error) {
	severity, badSeverity := oneOf("severity", r.Severity, logbook.Severities)
	kind, badKind := oneOf("kind of event", r.Kind, logbook.EventKinds)
	f := &eventFilter{since: r.Since.Before(time.Now()), severity: severity, kind: kind, subject: r.Subject, shown: map[logbook.Topic]bool{}}
	return f, cmp.Or(badSeverity, badKind)
}

func (f *eventFilter) pick(events []logbook.Event) []logbook.Event {
	picked := []logbook.Event{}
	for _, e := range events {
		bad := e.Severity.Rank() >= f.severity.Rank() || e.Cleared && f.shown[e.Topic()]
		if slices.Contains(logbook.Conditions, e.Kind) {
			f.shown[e.Topic()] = bad
		}
		if bad && !e.Time.Before(f.since) && matches(f.kind, e.Kind) && matches(f.subject, e.Subject) {
			picked = append(picked, e)
		}
	}
	return picked
}

func matches[T ~string](wanted, got T) bool { return wanted == "" || wanted == got }

// oneOf returns the choice that a word names, or "" for no word.
func oneOf[T ~string](what, word string, choices []T) (T, error) {
	if choice := T(strings.ReplaceAll(strings.ToLower(word), "-", "_")); word == "" || slices.Contains(choices, choice) {
		return choice, nil
	}
	var words []string
	for _, choice := range choices {
		words = append(words, string(choice))
	}
	if meant := plain.Closest(word, words); meant != "" {
		return "", vldb.Refuse(vldb.ErrInvalid, "%.40q is not a %s (did you mean %q?)", word, what, meant)
	}
	return "", vldb.Refuse(vldb.ErrInvalid, "%.40q is not a %s: choose from %s", word, what, strings.Join(words, ", "))
}

func newest[T any](records []T, limit *value.Number, usual value.Number) []T {
	return records[max(0, len(records)-int(*cmp.Or(limit, &usual))):]
}

type eventList []logbook.Event

func (s *Service) listEvents(ctx context.Context, r *eventsRequest) (*eventList, error) {
	filter, err := r.filter()
	if err != nil {
		return nil, err
	}
	s.Logbook.Fetch(ctx)
	events, _ := s.Logbook.Follow().Next()
	return new(eventList(newest(filter.pick(events), r.Limit, usualListed))), nil
}

func (l *eventList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no such events.")
		return
	}
	rows := [][]any{{"TIME", "SEVERITY", "KIND", "SUBJECT", "EVENT"}}
	for _, e := range *l {
		rows = append(rows, []any{formatTime(e.Time), severityOf(&e), e.Kind, cmp.Or(e.Subject, "-"), e.Text})
	}
	printTable(w, rows)
}

func severityOf(e *logbook.Event) string {
	if e.Cleared {
		return "cleared"
	}
	return string(e.Severity)
}

// eventFeed is a Feed.
type eventFeed []logbook.Event

func (s *Service) watchEvents(ctx context.Context, r *eventsRequest, send func(*eventFeed) error) error {
	filter, err := r.filter()
	if err != nil {
		return err
	}
	s.Logbook.Fetch(ctx)
	follower := s.Logbook.Follow()
	events, more := follower.Next()
	err = send(new(eventFeed(newest(filter.pick(events), r.Limit, usualWatched))))
	for err == nil {
		select {
		case <-more:
		case <-ctx.Done():
			return ctx.Err()
		}
		events, more = follower.Next()
		if events = filter.pick(events); len(events) > 0 {
			err = send(new(eventFeed(events)))
		}
	}
	return err
}

func (*eventFeed) Endless() {}

func (f *eventFeed) Items() (items []any) {
	for _, e := range *f {
		items = append(items, e)
	}
	return items
}

func (f *eventFeed) Print(w io.Writer) {
	for _, e := range *f {
		fmt.Fprintf(w, "%s  %-8s  %-20s  %s\n", formatTime(e.Time), severityOf(&e), e.Kind, plain.Line(e.Text))
		if e.Remedy != "" {
			fmt.Fprintln(w, "  Remedy:", plain.Line(e.Remedy))
		}
	}
}
