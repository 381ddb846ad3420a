// One map for each file:  nextflow run main.nf --counts 'data/*.h5ad' --settings settings.toml

params.counts = 'data/*.h5ad'
params.settings = 'settings.toml'
// The local executor refuses a task that asks for more CPUs than the machine has.
params.cpus = Math.min(8, Runtime.runtime.availableProcessors())
// Run folders lie outside Nextflow's work folders, so that a retry resumes.
params.runs = "${launchDir}/runs"

process CELLSNE {
    cpus params.cpus
    errorStrategy { task.exitStatus == 2 ? 'terminate' : 'retry' }
    maxRetries 2
    publishDir 'maps', mode: 'copy', saveAs: { _file -> "${name}.h5ad" }

    input:
    tuple val(name), env('RUN'), path('counts.h5ad')
    path 'settings.toml'

    output:
    path 'map.h5ad'

    script:
    """
    cellsne run counts.h5ad --out "\$RUN" --config settings.toml --threads ${task.cpus}
    cellsne export "\$RUN" map.h5ad
    """
}

workflow {
    samples = channel.fromPath(params.counts, checkIfExists: true)
        .map { counts -> tuple(counts.baseName, "${params.runs}/${counts.baseName}", counts) }
    CELLSNE(samples, file(params.settings))
}
