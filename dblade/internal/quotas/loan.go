package quotas

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// maxAttempts bounds how often a change is logged with too little credit, before its caller must send it again.
const maxAttempts = 4

// debt is the credit that one change has of one account.
type debt struct {
	cf.Credit
	account *account
	terms   terms
	spent   uint64
}

// Loan is the credit of one change. Close ends it, once all that the change has added is in some ledger,
// or the bank's settle knows that it may not be.
type Loan struct {
	bank   *Bank
	volume *vldb.Volume
	debts  []debt
	// Stripes is whom the file belongs to, if the change is of stripes.
	Stripes cf.Owners
}

// Loan returns one without credit.
func (b *Bank) Loan(v *vldb.Volume) Loan { return Loan{bank: b, volume: v} }

// Change is Member.ChangeIn within the volume's quotas.
func (l *Loan) Change(term uint64, command cf.Command, res *cf.Outcome) error {
	if !l.volume.Quotas.Any() || command.Caller.Admin || !member.NeedsCredit(command.Change) {
		return l.bank.member.ChangeIn(term, command, res)
	}
	return l.change(term, command, res)
}

func (l *Loan) change(term uint64, command cf.Command, res *cf.Outcome) (err error) {
	m, allowance := l.bank.member, &cf.Allowance{Stripes: l.Stripes}
	if command.Allowance = allowance; term == 0 {
		if term, err = m.Lease(); err != nil {
			return err
		}
	}
	needs, err := m.Forecast(&command)
	if err != nil {
		return err
	}
	for range maxAttempts {
		if allowance.Credits, err = l.borrow(term, needs); err != nil {
			return err
		}
		if err = m.ChangeIn(term, command, res); !errors.Is(err, cf.ErrNoCredit) {
			l.spend(allowance.Growth, err)
			return err
		}
		l.bank.Repeated.Add(1)
		l.Close()
		needs, allowance.Growth = allowance.Growth, nil
	}
	return cf.ErrUnavailable
}

func (l *Loan) borrow(term uint64, needs []cf.Growth) ([]cf.Credit, error) {
	rules, credits := &l.volume.Quotas, make([]cf.Credit, 0, len(needs))
	for _, need := range needs[:min(len(needs), cf.MaxCredits)] {
		soft, hard := rules.Limits(need.Key).Of(need.Resource)
		if soft == 0 && hard == 0 {
			credits = append(credits, cf.Credit{Meter: need.Meter, Held: cf.Unlimited, Left: cf.Unlimited})
			continue
		}
		d, err := l.bank.borrow(l.volume, term, need, terms{soft, hard, rules.GraceTime(), l.bank.member.NewestEra()})
		if err != nil {
			return nil, err
		}
		l.debts, credits = append(l.debts, d), append(credits, d.Credit)
	}
	return credits, nil
}

// spend notes what a change has used. One whose outcome is unknown may have used all.
func (l *Loan) spend(growth []cf.Growth, err error) {
	status := cf.StatusOf(err)
	if status == cf.ErrQuota {
		l.bank.Refused.Add(1)
	}
	for i := range l.debts {
		d := &l.debts[i]
		if at := slices.IndexFunc(growth, func(g cf.Growth) bool { return g.Meter == d.Meter }); at >= 0 && status == cf.OK {
			d.spent = growth[at].Amount
		} else if status == cf.ErrUnavailable || status == cf.ErrIO {
			d.spent = d.Held
		}
	}
}

// Close gives back what was not spent.
func (l *Loan) Close() {
	if len(l.debts) == 0 {
		return
	}
	l.bank.mu.Lock()
	defer l.bank.mu.Unlock()
	for _, d := range l.debts {
		a := d.account
		if a.held -= d.Held; a.terms == d.terms {
			a.spare += d.Held - d.spent
			a.trim()
		}
	}
	l.debts = l.debts[:0]
}
