<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="reversible_binding">
    <annotation>
      <ghostsens:layout xmlns:ghostsens="urn:ghostsens:layout" version="1">{&quot;parameters&quot;:[&quot;kon&quot;,&quot;koff&quot;],&quot;ghosts&quot;:{&quot;binding&quot;:&quot;Q_binding&quot;,&quot;binding_backward&quot;:&quot;Q_binding_backward&quot;},&quot;shadows&quot;:{&quot;binding&quot;:[&quot;G_binding&quot;,&quot;shadow_binding&quot;],&quot;binding_backward&quot;:[&quot;G_binding_backward&quot;,&quot;shadow_binding_backward&quot;]},&quot;compartment&quot;:&quot;ghosts&quot;,&quot;shadow_rate&quot;:1.0,&quot;clock&quot;:[],&quot;backward_of&quot;:{&quot;binding_backward&quot;:&quot;binding&quot;},&quot;promoted&quot;:{},&quot;former_units&quot;:{&quot;A&quot;:1.0,&quot;B&quot;:1.0,&quot;C&quot;:1.0},&quot;notes&quot;:[&quot;Reversible\u0020reaction\u0020&apos;binding&apos;\u0020was\u0020split\u0020into\u0020a\u0020forward\u0020and\u0020a\u0020backward\u0020channel.&quot;]}</ghostsens:layout>
    </annotation>
    <listOfUnitDefinitions>
      <unitDefinition id="substance">
        <listOfUnits>
          <unit kind="item"/>
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="cell" spatialDimensions="3" size="1" constant="true"/>
      <compartment id="ghosts" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="cell" initialAmount="12" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="B" compartment="cell" initialAmount="8" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="C" compartment="cell" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Q_binding" compartment="ghosts" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="G_binding" compartment="ghosts" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Q_binding_backward" compartment="ghosts" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="G_binding_backward" compartment="ghosts" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="kon" value="0.1" constant="true"/>
      <parameter id="koff" value="0.7" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="binding" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="A" stoichiometry="1"/>
          <speciesReference species="B" stoichiometry="1"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="C" stoichiometry="1"/>
          <speciesReference species="Q_binding" stoichiometry="1"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> A </ci>
              <ci> B </ci>
              <ci> cell </ci>
              <ci> kon </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="binding_backward" reversible="false" fast="false">
        <listOfReactants>
          <speciesReference species="C" stoichiometry="1"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="A" stoichiometry="1"/>
          <speciesReference species="B" stoichiometry="1"/>
          <speciesReference species="Q_binding_backward" stoichiometry="1"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> C </ci>
              <ci> cell </ci>
              <ci> koff </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="shadow_binding" reversible="false" fast="false">
        <listOfProducts>
          <speciesReference species="G_binding" stoichiometry="1"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="A"/>
          <modifierSpeciesReference species="B"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> A </ci>
              <ci> B </ci>
              <ci> cell </ci>
              <ci> kon </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="shadow_binding_backward" reversible="false" fast="false">
        <listOfProducts>
          <speciesReference species="G_binding_backward" stoichiometry="1"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="C"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/>
              <ci> C </ci>
              <ci> cell </ci>
              <ci> koff </ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
