package admin

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/vldb"
)

// Audited reports whether the audit log gets each use of the command. It gets each refusal of any.
func (c *Command) Audited() bool {
	_, download := c.NewResult().(Download)
	return c.Effect == Changes || c.Privileged && download
}

// takesAway holds the verbs that make room, or shut somebody out. They need no room for their record.
var takesAway = []string{"delete", "autodelete", "remove", "replace", "revoke", "cancel", "evict", "break"}

func (c *Command) needsRecord() bool {
	verb := c.Name[strings.LastIndex(c.Name, " ")+1:]
	return c.Effect == Changes && !slices.Contains(takesAway, verb)
}

// audited does the work of a command if the caller is let in, and leaves its record.
func (s *Service) audited(caller Caller, c *Command, request any, work func() error) error {
	refusal := s.admit(caller, c)
	switch {
	case refusal != nil && s.Logbook != nil && (c.Audited() || errors.Is(refusal, ErrForbidden)):
		s.Logbook.Refuse(changeOf(caller, c.Name, Arguments(request)), refusal.Error())
		return refusal
	case refusal != nil:
		return refusal
	case s.Logbook == nil || !c.Audited():
		return work()
	}
	change, err := s.Logbook.Begin(changeOf(caller, c.Name, Arguments(request)))
	if err != nil && c.needsRecord() {
		err = fmt.Errorf("nothing was changed, because the audit log cannot be written (%w): "+
			"make room in this node's data folder, or use another node; commands that delete or remove still work", err)
		s.Logbook.End(change, logbook.Refused, err.Error())
		return err
	}
	err = work()
	s.Logbook.End(change, resultOf(err), reasonOf(err, request))
	return err
}

func changeOf(caller Caller, command, arguments string) logbook.Change {
	return logbook.Change{Who: caller.Name, Role: string(caller.Role), Via: string(caller.Via), From: caller.From, Command: command, Arguments: arguments}
}

func resultOf(err error) logbook.Result {
	switch {
	case err == nil:
		return logbook.Done
	case vldb.IsRefusal(err), errors.As(err, new(Question)), errors.Is(err, errNoQuorum):
		return logbook.Refused
	}
	return logbook.Failed
}

// notConfirmed is the reason in the record of a command that ended in a Question.
const notConfirmed = "not confirmed"

var quotation = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)

// reasonOf leaves out what an error quotes from a file, which may hold secrets.
func reasonOf(err error, request any) string {
	switch {
	case err == nil:
		return ""
	case errors.As(err, new(Question)):
		return notConfirmed
	case slices.ContainsFunc(Params(request), func(p Param) bool { return p.Secret || p.Upload() != nil }):
		return quotation.ReplaceAllLiteralString(err.Error(), `"..."`)
	}
	return err.Error()
}
