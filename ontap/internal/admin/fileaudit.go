package admin

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/vldb"
)

// auditSteps records each change of a `config apply`, whose own record has only the name of the file.
func (s *Service) auditSteps(caller Caller) provision.Audit {
	if s.Logbook == nil {
		return nil
	}
	return func(command, arguments string, work func() error) error {
		change, _ := s.Logbook.Begin(changeOf(caller, command, arguments)) // the command's own record is on the disk
		err := work()
		s.Logbook.End(change, resultOf(err), reasonOf(err, new(noRequest)))
		return err
	}
}

// FileAudit records the changes that a configuration file makes at a start, one at a time.
type FileAudit struct {
	Logbook *logbook.Logbook
	File    string

	// waiting holds the changes that need another node. They are tried again and again under one record.
	waiting map[logbook.Change]logbook.Change
}

// Record surrounds the work that makes a change. That goes ahead even if the
// record cannot be written, so that a node with a full disk starts.
func (a *FileAudit) Record(command, arguments string, work func() error) error {
	wanted := changeOf(Caller{Name: a.File, Role: vldb.Admin, Via: ByFile}, command, arguments)
	change, begun := a.waiting[wanted]
	if !begun {
		change, _ = a.Logbook.Begin(wanted)
	}
	err := work()
	if errors.Is(err, cf.ErrUnavailable) {
		if a.waiting == nil {
			a.waiting = map[logbook.Change]logbook.Change{}
		}
		a.waiting[wanted] = change
		return err
	}
	delete(a.waiting, wanted)
	a.Logbook.End(change, resultOf(err), reasonOf(err, new(noRequest)))
	return err
}

// Applied ends the records that still wait when the whole file has been applied.
func (a *FileAudit) Applied() {
	for _, change := range a.waiting {
		a.Logbook.End(change, logbook.Failed, "it had to wait for a node, and by then was made or no longer called for")
	}
	clear(a.waiting)
}
