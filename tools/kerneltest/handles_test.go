package kerneltest

import "testing"

func TestHandlesOutliveRenameAndRestart(t *testing.T) {
	everywhere(t, onOne(nfs42), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.mountAgain()
		s.run(`
			mkdir -p before/inner away
			cd before/inner
			exec 3>>file
			echo one >&3
			mv $OTHER/before $OTHER/away/after
			echo two >&3
			touch renamed
			pause
			echo three >&3
			exec 3>&-
			touch restarted
			forget
			same "$(ls | xargs)" "file renamed restarted"
			same "$(xargs <$OTHER/away/after/inner/file)" "one two three"
		`, s.crash)
	})
}

func TestHandleOfReusedInodeIsStale(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.mountAgain()
		s.run("guest stale $OTHER", s.crash)
	})
}

func TestOpenAndDeleted(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.run("guest open-and-deleted", s.crash)
	})
}

func TestCloseToOpen(t *testing.T) {
	everywhere(t, onOne(nfs41), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.mountAgain()
		s.run("guest close-to-open $OTHER 300")
	})
}

func TestEveryWriteChangesTheTimes(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.run("guest attributes 400", s.crash)
	})
}
