/* Written by runtime/write_constants.py. The Python modules explain each value. */
#ifndef CALAD_CONSTANTS_H
#define CALAD_CONSTANTS_H
/* clang-format off */

/* calad_runtime.model.budget */
#define DEFAULT_PER_MONTH 0.5
#define TAIL 0.15
#define REACH 16.0
#define BEYOND_REACH 0.03
#define CONDITION_EXPONENT 0.1

/* calad_runtime.model.inputs */
#define LATEST_S 100000000000.0

/* calad_runtime.model.limits */
#define MOST_CHANNELS 2000
#define MOST_WINDOW_ROWS 2048

/* calad_runtime.model.ranges */
#define MARGIN 0.25
#define UNLIMITED 1e+30
#define STUCK_TICKS 6

/* calad_runtime.model.signals */
#define LEVEL 0
#define ROUGHNESS 1
#define STILLNESS 2
#define SLEW 5.5
#define STILL_TICKS 20
#define STILL_STEPS 3
#define TRUSTED_BEYOND 0.35
#define NONE (-1)
#define UNBOUNDED 10000.0

/* calad_runtime.model.spec */
#define ABSENT 1e+30
#define LARGEST_VALUE 1e+20

/* calad_runtime.engines.events */
#define QUIET_ROWS 16
#define LEAST_SHARE 0.4
#define CLOSED 0
#define OPENED 1
#define RAISED 2

/* calad_runtime.engines.marks */
#define SHAPE_SLACK 0.5
#define STRENGTH_SLACK 1.6
#define NORMAL_MOTION 6.0
#define ACCEPTED_GROWTH 1.5

/* calad_runtime.engines.reference.clock */
#define NEVER (-1152921504606846976LL)

/* calad_runtime.engines.reference.conditions */
#define ACCEPTED_REACH 1.5
#define RETURN_SLACK 0.1
#define SPILL_SHARE 0.3
#define LEAD_FAVOUR 4
#define ONSET_STEPS 8
#define ONSET_HORIZONS 3
#define AT_ONCE_LIMITS 4
#define IS_INHERITED 2

/* calad_runtime.engines.reference.events */
#define FOR_EVER (1152921504606846976LL)
#define LINK_WINDOWS 4
#define MEDIUM_THRESHOLDS 5

/* calad_runtime.engines.reference.expected */
#define ROUNDING 1e-06
#define ROUNDED_VALUE 0.0001
#define ROUNDED_MOTION 0.001
#define LEAST_STUCK_CHANNELS 2
#define IDLE_LATENESS 2
#define GAP_LATENESS 16
#define SLOWER_LATENESS 40
#define MOST_LATENESS 64
#define MISSED_STEP_COST 2

/* calad_runtime.engines.reference.findings */
#define MEDIUM_SEVERITY 0.1
#define GROSS_SEVERITY 0.3
#define GRADUAL 0.5
#define CLEAR_LIMITS 2
#define ROUGH_SIZE 0.03
#define UNJUDGED_DAYS 1.5
#define LEAST_UNJUDGED_STEPS 16
#define STOPPED_BLAME 3
#define PROVEN_BLAME 1000000.0
#define EXPLAINED 0.1
#define LIMIT_BLAME 1000000000000.0

/* calad_runtime.engines.reference.headlines */
#define DAY_HOURS 24
#define NEW_PEAK 1.001
#define MOST_EXPOSURE 2.0

/* calad_runtime.engines.reference.knowledge */
#define LONG_RUN_TICKS (1099511627776LL)
#define HELD_DAYS 0.041666666666666664
#define LEAST_HELD_STEPS 4
#define MOST_HELD_STEPS 64

/* calad_runtime.engines.reference.limits */
#define SLOWER 3
#define USUAL 2.8
#define LEARNING_HORIZONS 16
#define HOMEWARD 0.9
#define RETURNED 0.5
#define LOADED 0.7
#define LESSON 1.2
#define MOST_LESSON 2.0
#define WIDENING 2.0
#define LOAD_STEPS 256
#define OFTEN_STILL 0.2
#define STILL_SHARE 0.6
#define LOST_SHARE 0.25
#define SLOWER_LEEWAY 2.5

/* calad_runtime.engines.reference.plain */
#define MOST_MARGINS 3
#define LEAP_MARGINS 6
#define PATIENCE_DAYS 0.16
#define MOST_PATIENCE_STEPS 64
#define BACK_MARGINS 3
#define MOST_DOSE 0.34

/* calad_runtime.engines.reference.suspects */
#define RIVAL 0.8
#define TIE 1.001

/* calad_runtime.engines.reference.symptoms */
#define LEAST_LIKENESS 0.66
#define LEAST_SIZE 0.25
#define YOUNG_STEPS 8
#define OLDEST_STEPS 512

/* calad_runtime.engines.reference.thresholds */
#define RISE_TICKS 256
#define MOST_RISE_S 43200
#define LEAST_RISE_TICKS 12
#define FALL 4
#define HELD_FALL 64
#define MOST_PULL 4.0
#define HEADROOM 3.0
#define HIGH_MEAN 0.6
#define NEGLIGIBLE 0.1
#define GAIN_MARGIN 2.0
#define WEAK_PEAK 2.0
#define MOST_GAIN 32.0
#define FORGET_MONTHS 3
#define ECHO_SHARE 0.4
#define LOUDEST_ECHO 3.2
#define PAUSE_TICKS 4
#define AFTER_PAUSE 2.0

/* calad_runtime.engines.reference.unwrap */
#define LEAP_STRIDES 100

/* calad_runtime.engines.rule */
#define RELEASE 0.7
#define LASTING 0.77
#define LASTING_TICKS 6
#define SENSITIVITY_EXPONENT 0.25
#define MOST_LEARNT 3.0

/* calad_runtime.engines.sentences */
#define MESSAGES { \
    "unusual behaviour of {all}: {name} read {measured}, {gap} the expected {expected}", \
    "{name} is frozen at {measured}", \
    "{name} is {measured}: {gap} the expected {expected}", \
    "{name} averages {measured}: {gap} the end of its usual range, {expected}", \
    "{name} fluctuates {side} than usual: by {measured} between readings, not {expected}", \
    "{name} stays unlike its training: {measured} against {expected}", \
    "{name} has no values, while other channels do", \
    "all channels stand still: the logger or its link seems stuck", \
    "{name} was off its expected value, and cannot be judged now: it reads {measured}", \
    "{name} reached {measured}: {gap} its limit, {expected}", \
}
#define STOPPED "{name} has stopped or dropped out: it reads {measured}, where {expected} is expected"
#define UNMEASURED "unusual behaviour of {all}"
#define KNOWN "{known_as} ({likeness}% alike{advice}): "
#define BEFORE_ADVICE "; "
#define WHOLE_MACHINE "the machine"
#define PER_ROW "a row"
#define STOPPED_SHARE 0.05
#define MOST_DECIMALS 12

/* calad_runtime.engines.signatures */
#define MISFIT_WEIGHT 0.5
#define ROUGHNESS_WEIGHT 2.0
#define USUAL_LEVEL 1.0
#define PROMINENT 0.05

/* calad_runtime.engines.tables */
#define LIVELY 0.1
#define QUICK_DAYS 0.5
#define PROVING_DAYS 0.08
#define MOST_PROVING_TICKS 8
#define MONTH_DAYS 30
#define UNTIMED_DAY_STEPS 48

/* calad_runtime.legacy.models */
#define OLD_STEP_TICKS 16
#define OLD_HORIZONS 4
#define OLD_JOIN_STEPS 32
#define OLD_TRUSTED_BEYOND 0.5
#define USUAL_SHARE 0.5
#define ROUGH_BIAS 0.2
#define ROUGH_NOISE 0.25
#define ROUGH_LIMIT 0.5

/* clang-format on */
#endif
