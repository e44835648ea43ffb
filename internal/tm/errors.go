package tm

import (
	"github.com/tmd-project/tmd/internal/tm/internal/protocol"
	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/xa"
)

// view is how a transaction stands, as far as one node knows. Nodes send it to
// each other.
type view struct {
	ID      string           `json:"-"`
	Outcome protocol.Outcome `json:"outcome"`
	State   string           `json:"state"`
	Cause   *protocol.Cause  `json:"cause,omitempty"`
}

func (v view) final() bool { return v.Outcome == protocol.Committed || v.Outcome == protocol.Aborted }

func viewOf(t *protocol.Txn) view {
	return view{ID: t.ID, Outcome: t.Outcome, State: stateName(t), Cause: t.Cause}
}

// recall returns this node's view of any transaction. The caller holds the mutex.
func (m *Manager) recall(id string) view {
	if t := m.node.Txn(id); t != nil {
		return viewOf(t)
	}
	v := view{ID: id, Outcome: m.node.Outcome(id), State: stateDone}
	if t := m.details.get(id); t != nil && t.Outcome == v.Outcome {
		v.Cause = t.Cause
	}
	return v
}

// verdict is the answer to a Commit.
func (m *Manager) verdict(v view) (Result, *Error) {
	if v.Outcome != protocol.Committed {
		return Result{}, m.tooLate(v)
	}
	return Result{ID: v.ID, Outcome: Committed, Heuristic: m.heuristic(v.ID)}, nil
}

// tooLate is the error for a call that a transaction is in no state to take.
func (m *Manager) tooLate(v view) *Error {
	cause := v.Cause
	switch v.Outcome {
	case protocol.Committed:
		cause = causef(Finished, "the transaction has committed")
	case protocol.Undecided:
		cause = causef(InProgress, "the transaction is being committed, and has no outcome yet")
		if v.Cause != nil {
			cause.Message += "; " + v.Cause.Message
		}
	case protocol.Aborted:
		if cause == nil {
			cause = causef(AbortRequested, "the transaction was aborted")
		}
	default:
		cause = causef(OutcomeUnknown, "the outcome is unknown: ")
		if v.Cause == nil {
			cause.Message += "there is no record of the transaction; it may be from before a restart, older than the outcome window, or another journal's"
		} else {
			cause.Message += v.Cause.Message
			cause.Resource = v.Cause.Resource
		}
	}
	return m.failure(v.ID, v.Outcome, cause)
}

// failure is an error about a transaction.
func (m *Manager) failure(id string, outcome protocol.Outcome, cause *protocol.Cause) *Error {
	err := refused(cause)
	err.ID, err.Outcome, err.Heuristic = id, outcomeName(outcome), m.heuristic(id)
	err.Retryable = err.Retryable && outcome == protocol.Aborted && len(err.Heuristic) == 0
	return err
}

// refused is an error from before there was a transaction.
func refused(c *protocol.Cause) *Error {
	return &Error{Code: c.Code, Message: c.Message, Retryable: c.Retryable, Resource: c.Resource, SQLState: c.SQLState, Op: -1}
}

func causef(code xa.Code, format string, args ...any) *protocol.Cause {
	cause := protocol.CauseOf(xa.Errorf(code, format, args...), "", code)
	return &cause
}

// answer keeps a nil *Error from becoming an error that is not nil.
func answer(result Result, err *Error) (Result, error) {
	if err != nil {
		return Result{}, err
	}
	return result, nil
}

func parseID(id string) (txid.ID, *Error) {
	name, err := txid.Parse(id)
	if err != nil {
		return name, refused(causef(NotFound, "%v", err))
	}
	return name, nil
}

func outcomeName(outcome protocol.Outcome) Outcome {
	switch outcome {
	case protocol.Undecided:
		return Undecided
	case protocol.Committed:
		return Committed
	case protocol.Aborted:
		return Aborted
	default:
		return Unknown
	}
}
